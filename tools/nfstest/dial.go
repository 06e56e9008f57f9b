package nfstest

import (
	"errors"
	"syscall"

	"github.com/willscott/go-nfs-client/nfs/rpc"
)

const dialAttempts = 20

// Dial connects go-nfs-client to an address. That client picks its own source
// port at random, and gives up if the port is taken.
func Dial(address string) (client *rpc.Client, err error) {
	for range dialAttempts {
		if client, err = rpc.DialTCP("tcp", address, false); !errors.Is(err, syscall.EADDRINUSE) {
			break
		}
	}
	return client, err
}
