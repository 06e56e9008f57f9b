// Package nblade is the network side of a node: it speaks NFS, MOUNT, NLM and
// portmap to clients, and routes each file operation to the member that holds
// the file.
//
// An N-blade stores nothing that must last. Handles are computed from the VLDB's map, and the
// members make retransmissions safe, so after a crash, or on any other N-blade,
// a client carries on with the mount that it has.
package nblade

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/holders"
	"github.com/sheafnas/sheaf/nblade/internal/mount"
	"github.com/sheafnas/sheaf/nblade/internal/nfs3"
	"github.com/sheafnas/sheaf/nblade/internal/nfs4"
	"github.com/sheafnas/sheaf/nblade/internal/nlm"
	"github.com/sheafnas/sheaf/nblade/internal/portmap"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/nblade/internal/rquota"
	"github.com/sheafnas/sheaf/nblade/internal/throttle"
	"github.com/sheafnas/sheaf/nblade/limit"
	"github.com/sheafnas/sheaf/nblade/meter"
	"github.com/sheafnas/sheaf/nblade/names"
	"github.com/sheafnas/sheaf/vldb"
)

// clientLogLinesPerSecond bounds the log lines that clients can cause.
const clientLogLinesPerSecond = 10

// Ports are the ports of the three programs. Zero asks the kernel for a free one.
type Ports struct{ Portmap, NFS, Mount uint16 }

// StandardPorts are where clients look without being told.
var StandardPorts = Ports{Portmap: portmap.Port, NFS: 2049, Mount: 20048}

// Fallback says which ports can be done without, if they are taken or forbidden.
// NFS and MOUNT then move to free ones, and the portmapper is left out.
type Fallback struct{ Portmap, NFS, Mount bool }

// Keys are the certificates of RPC over TLS.
type Keys = rpc.Keys

// Config describes an N-blade.
type Config struct {
	// Addresses are the only ones bound, until AddAddress. 0.0.0.0 and :: each stand for
	// all of their own family. A portmapper on 127.0.0.1 also listens on ::1.
	Addresses []netip.Addr
	Ports     Ports
	Fallback  Fallback
	Volumes   vldb.Source
	Fabric    cf.Fabric
	Holders   *holders.Table // nil leaves out NFSv4 and NLM
	// Domain, unless empty, has NFSv4 name owners as user@domain in place of numbers: to callers with Kerberos, or with AlwaysNames to all.
	Domain         string
	AlwaysNames    bool
	Names          names.Config // its Log is the N-blade's
	PNFS           PNFS
	TLS            Keys // nil offers no RPC over TLS
	Kerberos       Kerberos
	Neighbours     Neighbours
	NoFairQueueing bool
	// ClientPortmap is where NLM's callbacks look for a client's portmapper. Zero is the standard port.
	ClientPortmap uint16
	// Current reports whether Volumes is known to be recent. While it is not, requests
	// are parked, because an export may have been withdrawn. Nil means always.
	Current func() bool
	Log     *slog.Logger          // nil discards
	Metrics prometheus.Registerer // nil exports none
	Meter   *meter.Meter          // nil measures no requests; it is exported with the other metrics
	Limiter *limit.Limiter        // nil applies no limits; it is exported likewise
}

// Blade is a running N-blade.
type Blade struct {
	addresses []netip.Addr
	ports     Ports
	server    *rpc.Server
	holders   *holders.Table
	names     *names.Directory
	nfs4      *nfs4.Server // nil without holders
	nlm       *nlm.Server  // likewise
	log       *slog.Logger
	keytab    *Keytab  // nil without Kerberos
	gss       *rpc.GSS // likewise

	nfsPrograms, mountPrograms, lockPrograms []rpc.Program

	mu       sync.Mutex
	floating map[netip.Addr]*floating // nil once the N-blade is closing

	discovery discovery

	registry   prometheus.Registerer
	collectors []prometheus.Collector

	closeOnce sync.Once
	closeErr  error
}

// Start returns an N-blade that is listening.
func Start(config Config) (*Blade, error) {
	addresses, err := config.check()
	if err != nil {
		return nil, err
	}
	log := config.Log
	if log == nil {
		log = slog.New(slog.DiscardHandler)
	}
	bound, err := bindAll(addresses, config.Ports, config.Fallback, log)
	if err != nil {
		return nil, err
	}
	clientLog := throttle.Log(log, clientLogLinesPerSecond)
	b := &Blade{addresses: addresses, ports: bound.ports(), server: rpc.NewServer(clientLog, config.Meter), holders: config.Holders, log: log, registry: config.Metrics}
	if config.TLS != nil {
		b.server.OfferTLS(config.TLS)
	}
	if config.NoFairQueueing {
		b.server.Fairness().TurnOff()
	}
	config.Neighbours.connect(b.server.Fairness())
	b.floating = make(map[netip.Addr]*floating)
	fs := routing.New(config.Volumes, config.Fabric, config.Current)
	config.Names.Log = clientLog
	b.names = names.New(config.Names)
	fs.UseNames(b.names, clientLog)
	b.acceptKerberos(config.Kerberos, fs)
	files := nfs3.New(fs, config.Meter, clientLog)
	b.nfsPrograms, b.mountPrograms = []rpc.Program{files.Program(), files.ACLProgram()}, mount.Programs(fs, clientLog)
	b.mountPrograms = append(b.mountPrograms, rquota.Programs(fs)...)
	collectors := append(b.server.Collectors(), files.Collector(), fs.LabelDenials())
	collectors = append(collectors, fs.Collectors()...)
	if config.Meter != nil {
		collectors = append(collectors, config.Meter)
	}
	if b.server.Limit(config.Limiter); config.Limiter != nil {
		collectors = append(collectors, config.Limiter)
	}
	if config.Holders != nil {
		b.nfs4 = nfs4.New(nfs4.Config{FS: fs, Holders: config.Holders, Meter: config.Meter, Limiter: config.Limiter, Domain: config.Domain, AlwaysNames: config.AlwaysNames, PNFS: config.PNFS, Port: b.ports.NFS, Log: clientLog})
		b.nfsPrograms, collectors = append(b.nfsPrograms, b.nfs4.Program()), append(collectors, b.nfs4.Collectors()...)
		b.nlm = nlm.New(fs, config.Holders, cmp.Or(config.ClientPortmap, portmap.Port), clientLog)
		b.lockPrograms, collectors = b.nlm.Programs(config.Meter), append(collectors, b.nlm.Collectors()...)
	}

	mappings, err := bound.serve(b.server, b.nfsPrograms, b.mountPrograms, b.lockPrograms, nil)
	if err = errors.Join(err, b.register(collectors)); err != nil {
		bound.close()
		return nil, errors.Join(err, b.Close())
	}

	b.advertise(bound, mappings, config.Ports.Portmap)
	return b, nil
}

func (b *Blade) register(collectors []prometheus.Collector) error {
	if b.registry == nil {
		return nil
	}
	for _, collector := range collectors {
		if err := b.registry.Register(collector); err != nil {
			return fmt.Errorf("register the N-blade's metrics: %w", err)
		}
		b.collectors = append(b.collectors, collector)
	}
	return nil
}

// Names returns the directory of users, groups and hosts.
func (b *Blade) Names() *names.Directory { return b.names }

// Ports returns the ports that are bound. Portmap is zero if we run none.
func (b *Blade) Ports() Ports { return b.ports }

// Close stops taking calls, gives those in flight five seconds to finish, and
// withdraws from rpcbind. Clients send again whatever was not answered.
func (b *Blade) Close() error {
	b.closeOnce.Do(func() {
		b.discovery.withdraw()
		b.mu.Lock()
		b.floating = nil
		b.mu.Unlock()
		if b.closeErr = b.server.Close(); b.nfs4 != nil {
			b.nfs4.Close()
			b.nlm.Close()
		}
		for _, collector := range b.collectors {
			b.registry.Unregister(collector)
		}
	})
	return b.closeErr
}
