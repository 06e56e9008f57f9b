package kerneltest

import (
	"fmt"
	"strings"
	"testing"

	"github.com/willscott/go-nfs-client/nfs"
	"github.com/willscott/go-nfs-client/nfs/rpc"
	"golang.org/x/sync/errgroup"
)

func TestListingWhileDeleting(t *testing.T) {
	const names = 20_000
	s := servingAny(t)
	s.must(populate(names))
	s.mount("")
	s.run(fmt.Sprint("guest drain ", names), s.crash)
}

// populate fills vol0 with names of many lengths. It works from the host, which
// is many times faster than the guest.
func populate(names int) error {
	const clients = 16
	var group errgroup.Group
	for client := range clients {
		group.Go(func() error {
			mountd, err := nfs.DialMount(host, 0)
			if err != nil {
				return err
			}
			defer mountd.Close()
			volume, err := mountd.Mount("/vol0", rpc.NewAuthUnix("host", 0, 0).Auth())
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
