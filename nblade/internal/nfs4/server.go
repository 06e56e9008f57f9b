// Package nfs4 translates NFS versions 4.0, 4.1 and 4.2 (RFC 7530, 8881, 7862 and
// 8276) to the routing file system, with one engine and one state model for all.
//
// A COMPOUND begins on its connection's reader. At the first operation that has to
// wait it pauses, and a worker goes on from that operation. So an operation that
// returns cf.ErrWouldBlock must have done nothing, and no other ever runs twice.
//
// Each change carries an id that its retransmissions share, by which the member runs
// it once, and is on stable storage before it is answered. Whatever could let two
// clients conflict is logged in the members too. All that is kept here can be lost:
// to its clients that is a reboot of the server, and they reclaim.
package nfs4

import (
	"log/slog"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/nblade/holders"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/nblade/limit"
	"github.com/sheafnas/sheaf/nblade/meter"
)

// The numbers of the program.
const (
	ProgramNumber = 100003
	Version       = 4
)

// Config describes a front end.
type Config struct {
	FS      *routing.FS
	Holders *holders.Table
	Meter   *meter.Meter
	Limiter *limit.Limiter
	// Domain, unless empty, names owners as user@domain in place of numbers: to callers with Kerberos, or with AlwaysNames to all.
	Domain      string
	AlwaysNames bool
	PNFS        PNFS
	Port        uint16       // on which it is served
	Log         *slog.Logger // clients can make the front end write to it
}

// Server is the NFSv4 front end.
type Server struct {
	fs      *routing.FS
	holders *holders.Table
	log     *slog.Logger
	ids     *idMap
	state   *state
	limiter *limit.Limiter

	operations operations
	served     *prometheus.CounterVec
	errors     *prometheus.CounterVec
	compounds  sync.Pool
}

// New returns a front end, which has to be closed.
func New(config Config) *Server {
	s := &Server{fs: config.FS, holders: config.Holders, log: config.Log, ids: newIDMap(config), operations: allOperations()}
	s.compounds.New = func() any { return &compound{server: s, fs: s.fs} }
	s.served = prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "sheaf_nfs4_operations_total",
		Help: "NFSv4 operations that were answered.",
	}, []string{"operation"})
	s.errors = prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "sheaf_nfs4_errors_total",
		Help: "NFSv4 operations that were answered with an error.",
	}, []string{"operation", "status"})
	for code := range s.operations {
		if op := &s.operations[code]; op.name != "" {
			op.served = s.served.WithLabelValues(op.name)
		}
	}
	s.operations.defineIn(config.Meter)
	s.limiter = config.Limiter
	s.state = newState(s, config.PNFS, config.Port)
	return s
}

// Collectors returns the front end's metrics.
func (s *Server) Collectors() []prometheus.Collector {
	return append(s.state.collectors(), s.served, s.errors)
}

// Close ends the front end's background work. It comes after the last call.
func (s *Server) Close() { s.state.close() }

// Program returns the two procedures.
func (s *Server) Program() rpc.Program {
	return rpc.Program{Name: "nfs", Number: ProgramNumber, Version: Version, Procedures: []rpc.Procedure{
		rpc.Null,
		{Name: "COMPOUND", Serve: s.serve, ResultSize: s.operations.resultSize, Cost: s.cost},
	}}
}
