package kerneltest

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/willscott/go-nfs-client/nfs"
	"github.com/willscott/go-nfs-client/nfs/rpc"
	"golang.org/x/sync/errgroup"
)

func TestListingWhileDeleting(t *testing.T) {
	everywhere(t, onOne(nfs3), func(t *testing.T, on cell) {
		const names = 20_000
		s := on.servingAny(t)
		s.must(populate(s.host, names))
		s.mount("")
		s.run(fmt.Sprint("guest drain ", names), s.crash)
	})
}

// populate fills vol0 with names of many lengths. It works from the host, which
// is many times faster than the guest.
func populate(host string, names int) error {
	const clients = 16
	var group errgroup.Group
	for client := range clients {
		group.Go(func() error {
			// The client binds a random source port, and gives up if that is taken.
			volume, err := dialVolume(host)
			for tries := 1; tries < 10 && errors.Is(err, syscall.EADDRINUSE); tries++ {
				volume, err = dialVolume(host)
			}
			if err != nil {
				return err
			}
			defer volume.Close()
			for i := client; i < names; i += clients {
				if _, err := volume.Create(fmt.Sprint(strings.Repeat("f", 1+i%40), i), 0o644); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}

func dialVolume(host string) (*nfs.Target, error) {
	mountd, err := nfs.DialMount(host, 0)
	if err != nil {
		return nil, err
	}
	defer mountd.Close()
	return mountd.Mount("/vol0", rpc.NewAuthUnix("host", 0, 0).Auth())
}
