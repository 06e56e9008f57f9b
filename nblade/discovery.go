package nblade

import (
	"cmp"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/nblade/internal/portmap"
	"github.com/sheafnas/sheaf/nblade/internal/rquota"
)

// resurveyEvery is how often rpcbind is asked who has the lock and quota programs.
const resurveyEvery = 10 * time.Second

// discovery is what clients can learn of our ports.
type discovery struct {
	log      *slog.Logger
	neighbor *portmap.Neighbor // the rpcbind that we registered with, if any
	mounts   bool              // port 111 knows NFS and MOUNT
	locks    bool              // and at the start it knew NLM

	tenancies []*tenancy
	stop      chan struct{}
	watching  sync.WaitGroup
}

// tenancy is a program that the machine's own NFS client or rpc.rquotad runs too. Whichever is first
// has it in rpcbind, until the kernel or rpc.statd starts: they remove what they find.
type tenancy struct {
	*portmap.Tenancy
	without string // what clients lose if we do not have it
	lost    bool
}

// advertise registers with the machine's rpcbind, unless we have a portmapper of our own.
func (b *Blade) advertise(bound *endpoints, mappings []portmap.Mapping, portmapPort uint16) {
	d := &b.discovery
	d.log, d.stop, d.mounts = b.log, make(chan struct{}), b.ports.Portmap == portmap.Port
	d.locks = d.mounts
	if bound.neighbor != nil {
		d.register(bound.neighbor, mappings, portmapPort == portmap.Port)
	}
	if !d.mounts && b.nlm != nil {
		b.log.Warn("NFSv3 clients cannot lock, since they find the lock manager only through port 111: use NFSv4", "nfs3_options", b.nfs3Options())
	}
}

func (d *discovery) register(neighbor *portmap.Neighbor, mappings []portmap.Mapping, standard bool) {
	of := func(programs ...uint32) []portmap.Mapping {
		return slices.DeleteFunc(slices.Clone(mappings), func(m portmap.Mapping) bool { return !slices.Contains(programs, m.Program) })
	}
	if err := neighbor.Register(of(neighbor.Programs()...)); err != nil {
		d.log.Warn("not registered with this machine's rpcbind, so mounts must name the ports", "reason", err)
		return
	}
	d.neighbor, d.mounts = neighbor, standard
	locks := len(of(portmap.LockProgram)) > 0
	if locks {
		d.tenancies = []*tenancy{
			{Tenancy: neighbor.Tenancy(of(portmap.LockProgram)), without: "NFSv3 clients cannot lock: use NFSv4, or mount with nolock"},
			{Tenancy: neighbor.Tenancy(of(portmap.StatusProgram)), without: "an NFSv3 client that reboots keeps its old locks until it next takes one"},
		}
	}
	d.tenancies = append(d.tenancies, &tenancy{Tenancy: neighbor.Tenancy(of(rquota.ProgramNumber)), without: "`quota` on clients cannot ask this node: stop the machine's rpc.rquotad"})
	if d.renew(); locks {
		d.locks = standard && !d.tenancies[0].lost
	}
	d.watching.Go(func() {
		for {
			select {
			case <-d.stop:
				return
			case <-time.After(resurveyEvery):
				d.renew()
			}
		}
	})
}

func (d *discovery) renew() {
	for _, t := range d.tenancies {
		err := t.Renew()
		if err != nil && !t.lost {
			d.log.Warn(t.without, "reason", err)
		} else if err == nil && t.lost {
			d.log.Info("registered with this machine's rpcbind again", "program", t.Program())
		}
		t.lost = err != nil
	}
}

func (d *discovery) withdraw() {
	if d.neighbor == nil {
		return
	}
	close(d.stop)
	d.watching.Wait()
	err := d.neighbor.Unregister()
	for _, t := range d.tenancies {
		if err == nil {
			err = t.End()
		}
	}
	if err != nil {
		// At a shutdown rpcbind often goes first, and the next start replaces what is left.
		d.log.Warn("could not unregister from rpcbind", "error", err)
	}
}

// MountOptions returns what `mount -t nfs -o` needs to reach the first address. Where NFSv3
// cannot lock they name version 4, so that no client falls back on it unawares.
func (b *Blade) MountOptions() string {
	if b.nlm == nil {
		return b.nfs3Options()
	}
	var options []string
	if !b.discovery.locks {
		options = append(options, "vers=4")
	}
	if b.ports.NFS != StandardPorts.NFS {
		options = append(options, fmt.Sprint("port=", b.ports.NFS))
	}
	return cmp.Or(strings.Join(options, ","), "defaults")
}

// nfs3Options are those of a mount of NFSv3 without a lock manager.
func (b *Blade) nfs3Options() string {
	if b.discovery.mounts {
		return "vers=3,nolock"
	}
	transport := portmap.NetIDOf(b.addresses[0], false)
	return fmt.Sprintf("vers=3,proto=%s,port=%d,mountport=%d,nolock", transport, b.ports.NFS, b.ports.Mount)
}
