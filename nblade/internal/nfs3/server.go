// Package nfs3 translates NFS version 3 (RFC 1813) to the routing file system.
//
// It decides nothing and remembers nothing. A change carries an id that its
// retransmissions share, by which the member runs it once, and is on stable
// storage before it is answered. So a crash here costs a client one retransmission.
package nfs3

import (
	"encoding/binary"
	"errors"
	"log/slog"
	"strings"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	nfs "github.com/willscott/go-nfs"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
	"github.com/sheafnas/sheaf/nblade/meter"
)

// The numbers of the program.
const (
	ProgramNumber = 100003
	Version       = 3
)

// Server is the NFSv3 front end.
type Server struct {
	fs       *routing.FS
	log      *slog.Logger
	meter    *meter.Meter
	errors   *prometheus.CounterVec
	failures map[nfs.NFSStatus]prometheus.Counter
	requests sync.Pool
}

// New returns a front end to fs. Clients can make it write to log.
func New(fs *routing.FS, m *meter.Meter, log *slog.Logger) *Server {
	s := &Server{fs: fs, meter: m, log: log, failures: make(map[nfs.NFSStatus]prometheus.Counter)}
	s.requests.New = func() any { return &request{fs: fs} }
	s.errors = prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "sheaf_nfs3_errors_total",
		Help: "NFSv3 calls that were answered with an error.",
	}, []string{"status"})
	for status, label := range statusLabels {
		s.failures[status] = s.errors.WithLabelValues(label)
	}
	return s
}

// Collector returns the front end's metrics.
func (s *Server) Collector() prometheus.Collector { return s.errors }

// Program returns the 22 procedures.
func (s *Server) Program() rpc.Program {
	procedures := []rpc.Procedure{
		nfs.NFSProcedureNull:        rpc.Null,
		nfs.NFSProcedureGetAttr:     s.query((*request).getAttr, nil),
		nfs.NFSProcedureSetAttr:     s.change((*request).setAttr),
		nfs.NFSProcedureLookup:      s.query((*request).lookup, nil),
		nfs.NFSProcedureAccess:      s.query((*request).access, nil),
		nfs.NFSProcedureReadlink:    s.query((*request).readLink, rpc.UpTo(rpc.SmallResults+cf.MaxSymlink)),
		nfs.NFSProcedureRead:        s.query((*request).read, readSize),
		nfs.NFSProcedureWrite:       s.change((*request).write),
		nfs.NFSProcedureCreate:      s.change((*request).create),
		nfs.NFSProcedureMkDir:       s.change((*request).mkdir),
		nfs.NFSProcedureSymlink:     s.change((*request).symlink),
		nfs.NFSProcedureMkNod:       s.change((*request).mknod),
		nfs.NFSProcedureRemove:      s.change((*request).remove),
		nfs.NFSProcedureRmDir:       s.change((*request).rmdir),
		nfs.NFSProcedureRename:      s.change((*request).rename),
		nfs.NFSProcedureLink:        s.change((*request).link),
		nfs.NFSProcedureReadDir:     s.query((*request).readDir, readDirSize),
		nfs.NFSProcedureReadDirPlus: s.query((*request).readDirPlus, readDirPlusSize),
		nfs.NFSProcedureFSStat:      s.query((*request).fsStat, nil),
		nfs.NFSProcedureFSInfo:      s.query((*request).fsInfo, nil),
		nfs.NFSProcedurePathConf:    s.query((*request).pathConf, nil),
		nfs.NFSProcedureCommit:      s.query((*request).commit, nil),
	}
	for number := range procedures {
		p := &procedures[number]
		if p.Name = strings.ToUpper(nfs.NFSProcedure(number).String()); number != int(nfs.NFSProcedureNull) {
			p.Op = s.meter.Define("nfs3", p.Name)
		}
	}
	return rpc.Program{Name: "nfs", Number: ProgramNumber, Version: Version, Procedures: procedures}
}

// procedure writes the results that follow the status, which its error becomes.
type procedure func(r *request) error

func (s *Server) query(p procedure, resultSize func(xdr.Reader) int) rpc.Procedure {
	return rpc.Procedure{ResultSize: resultSize, Cost: s.cost, Serve: func(call *rpc.Call) error {
		return s.serve(call, p, cf.RequestID{})
	}}
}

func (s *Server) change(p procedure) rpc.Procedure {
	return rpc.Procedure{Blocks: true, Cost: s.cost, Serve: func(call *rpc.Call) error {
		return s.serve(call, p, routing.RequestID(call, call.Args.Rest()))
	}}
}

func (s *Server) serve(call *rpc.Call, p procedure, id cf.RequestID) error {
	r, _ := s.requests.Get().(*request)
	r.begin(call, id)
	status := call.Results.Extend(4)
	err := p(r)
	r.end()
	s.requests.Put(r)

	if err == nil {
		binary.BigEndian.PutUint32(status, uint32(nfs.NFSStatusOk))
		return nil
	}
	if errors.Is(err, rpc.ErrGarbageArgs) {
		return err
	}
	if instead := routing.Unanswerable(err); instead != nil {
		return instead
	}
	if errors.Is(err, routing.ErrWrongSecurity) {
		return rpc.ErrTooWeak
	}
	code := statusOf(err)
	if code == nfs.NFSStatusIO {
		s.log.Error("an NFS call failed", "procedure", nameOf(call), "client", call.Client, "error", err)
	}
	s.failures[code].Inc()
	call.Sample.Failed = call.Sample.Failed || isFailure(code)
	binary.BigEndian.PutUint32(status, uint32(code))
	return nil
}

func nameOf(call *rpc.Call) string {
	if call.Program == ACLProgramNumber {
		return aclProcedures[call.Procedure]
	}
	return nfs.NFSProcedure(call.Procedure).String()
}
