package rpc

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"runtime/debug"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/nblade/internal/xdr"
	"github.com/sheafnas/sheaf/nblade/limit"
	"github.com/sheafnas/sheaf/nblade/meter"
)

// Program is one version of an RPC program.
type Program struct {
	Name            string
	Number, Version uint32
	Procedures      []Procedure // by number; one without Serve is unavailable
}

// Procedure is one procedure of a Program.
type Procedure struct {
	Name string
	// Serve reads Call.Args and writes Call.Results. It keeps neither.
	Serve func(*Call) error
	// Blocks sends every call straight to a worker.
	Blocks bool
	// ResultSize bounds the results of a call, if they can exceed SmallResults.
	ResultSize func(args xdr.Reader) int
	// Cost appends what limits charge a call before it starts. It changes nothing. Without it the call is free.
	Cost func(*Call, []limit.Charge) []limit.Charge
	// Op is what each call's Sample starts with.
	Op meter.Op
}

// Null is procedure zero of every program.
var Null = Procedure{Name: "NULL", Serve: func(*Call) error { return nil }}

// UpTo is a ResultSize that does not depend on the arguments.
func UpTo(size int) func(xdr.Reader) int { return func(xdr.Reader) int { return size } }

// Service is the programs behind one port.
type Service struct {
	programs []boundProgram
	metrics  *metrics
	log      *slog.Logger
	gss      *GSS // nil without Kerberos
}

type boundProgram struct {
	number, version uint32
	procedures      []boundProcedure
}

type boundProcedure struct {
	Procedure
	calls prometheus.Counter
}

// Service prepares programs to be served together.
func (s *Server) Service(programs ...Program) *Service {
	service := &Service{metrics: s.metrics, log: s.log, gss: s.gss}
	for _, program := range programs {
		bound := boundProgram{program.Number, program.Version, make([]boundProcedure, len(program.Procedures))}
		version := strconv.FormatUint(uint64(program.Version), 10)
		for i, procedure := range program.Procedures {
			if procedure.Serve != nil {
				bound.procedures[i] = boundProcedure{procedure, s.metrics.calls.WithLabelValues(program.Name, version, procedure.Name)}
			}
		}
		service.programs = append(service.programs, bound)
	}
	return service
}

// Answer serves the call in message, waiting if it has to, and returns the
// reply, which it writes into buf. It returns nil if there is none to send.
// The caller sets call.Peer.
func (s *Service) Answer(call *Call, message, buf []byte) []byte {
	if !s.admit(call, message) {
		return nil
	}
	call.NoWait = false
	if err := s.run(call, buf[:min(len(buf), call.replySize())]); err != nil {
		return nil
	}
	return call.Results.Bytes()
}

// admit decodes the header of a call and finds its procedure, or the refusal to
// answer with. It returns false for a message that is no call.
func (s *Service) admit(call *Call, message []byte) bool {
	if !call.decodeHeader(message) {
		s.metrics.notCalls.Inc()
		return false
	}
	if call.refusal.reason == notRefused {
		call.target, call.refusal = s.find(call)
	} else if call.Cred.Flavor == AuthGSS && s.gss != nil && !call.Datagram {
		s.admitGSS(call, message)
	}
	if call.Sample = (meter.Sample{}); call.target != nil {
		call.target.calls.Inc()
		call.Sample.Op = call.target.Op
	}
	return true
}

func (s *Service) find(call *Call) (*boundProcedure, refusal) {
	missing := refusal{reason: programUnavailable, low: math.MaxUint32}
	for i := range s.programs {
		program := &s.programs[i]
		switch {
		case program.number != call.Program:
		case program.version != call.Version:
			missing = refusal{programMismatch, min(missing.low, program.version), max(missing.high, program.version)}
		case call.Procedure < uint32(len(program.procedures)) && program.procedures[call.Procedure].Serve != nil:
			return &program.procedures[call.Procedure], refusal{}
		default:
			return nil, refusal{reason: procedureUnavailable}
		}
	}
	return nil, missing
}

// replySize bounds the reply to an admitted call.
func (c *Call) replySize() int {
	if c.target == nil || c.target.ResultSize == nil {
		return replyHeaderSize + SmallResults + c.gss.overhead()
	}
	return replyHeaderSize + min(max(c.target.ResultSize(c.Args), SmallResults)+c.gss.overhead(), MaxResults)
}

// run writes the reply to an admitted call into buf. It fails, with no reply,
// only with ErrWouldBlock, ErrDrop or ErrSilent.
func (s *Service) run(call *Call, buf []byte) error {
	written := call.Results.Len()
	call.Results = xdr.NewWriter(buf[:len(buf)-call.gss.tail()])
	if call.target != nil {
		if call.Paused == nil {
			call.beginReply()
		} else {
			call.Results.Extend(written) // handOver has put them there
		}
		switch err := serve(call); {
		case err == nil && !call.Results.Overflowed():
			call.wrapResults(buf)
			return nil
		case call.NoWait && errors.Is(err, ErrWouldBlock), errors.Is(err, ErrSilent):
			return err
		case errors.Is(err, ErrDrop):
			s.metrics.dropped.Inc()
			call.Sample.Failed = true
			return err
		default:
			call.refusal.reason, call.Sample.Failed = s.reasonFor(call, err), true
		}
	}
	s.metrics.refused[call.refusal.reason].Inc()
	call.beginReply()
	return nil
}

func (s *Service) reasonFor(call *Call, err error) reason {
	switch {
	case errors.Is(err, ErrGarbageArgs):
		return garbageArgs
	case errors.Is(err, ErrTooWeak):
		return tooWeak
	case err == nil:
		s.metrics.bounds[boundReplySize].Inc()
	default:
		s.log.Error("an RPC procedure failed", "program", call.Program, "procedure", call.target.Name,
			"client", call.Client, "error", err)
	}
	return systemError
}

// serve makes a panic cost one call, and not every client its server.
func serve(call *Call) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
	}()
	return call.target.Serve(call)
}
