package nlm

import (
	"github.com/sheafnas/sheaf/nblade/internal/portmap"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

const (
	// ownState never changes: to its clients, a server that loses no locks has never rebooted.
	ownState = 1
	// notMonitored is STAT_FAIL.
	notMonitored = 1
)

// monitor returns NSM. It takes the notices of hosts, and watches nobody on another's
// behalf, since that would mean calling a name that a client has supplied.
func (s *Server) monitor() rpc.Program {
	return rpc.Program{Name: "nsm", Number: portmap.StatusProgram, Version: 1, Procedures: []rpc.Procedure{
		{Name: "NULL", Serve: ping},
		{Name: "STAT", Serve: answerWith(notMonitored, ownState)},
		{Name: "MON", Serve: answerWith(notMonitored, ownState)},
		{Name: "UNMON", Serve: answerWith(ownState)},
		{Name: "UNMON_ALL", Serve: answerWith(ownState)},
		{Name: "SIMU_CRASH", Serve: func(*rpc.Call) error { return rpc.ErrTooWeak }},
		{Name: "NOTIFY", Serve: s.notify, Blocks: true},
	}}
}

// ping refuses this machine's loopback. That is how mount.nfs and rpc.statd look
// for a running statd, and an answer would keep the real one from starting.
func ping(call *rpc.Call) error {
	if call.Local.IsLoopback() && portmap.IsThisMachine(call.Peer) {
		return rpc.ErrTooWeak
	}
	return nil
}

// answerWith serves a procedure whose arguments start with a name, and do not matter.
func answerWith(words ...uint32) func(*rpc.Call) error {
	return func(call *rpc.Call) error {
		if readObject(&call.Args); call.Args.Failed() {
			return rpc.ErrGarbageArgs
		}
		for _, word := range words {
			call.Results.Uint32(word)
		}
		return nil
	}
}

// hearOfReboot serves a notice. The host is the one of that name at the
// caller's own address, so no machine can speak for another.
func (s *Server) hearOfReboot(call *rpc.Call, act func(h host, state uint32) error) error {
	h, state := hostAt(call.Peer, readObject(&call.Args)), call.Args.Uint32()
	if call.Args.Failed() {
		return rpc.ErrGarbageArgs
	}
	var caller routing.Caller
	caller.Identify(call)
	// A notice that is answered is not sent again, so it must not be judged by an old map.
	if s.fs.AwaitMap(&caller) != nil || act(h, state) != nil {
		return rpc.ErrDrop
	}
	return nil
}

// notify implements SM_NOTIFY.
func (s *Server) notify(call *rpc.Call) error {
	return s.hearOfReboot(call, func(h host, state uint32) error {
		known, err := s.hosts.reboot(h, state, true)
		if known && err == nil && state != 0 {
			_, _ = s.hosts.enrol(h, state) // this only serves to know late calls by
		}
		return err
	})
}

// freeAll implements NLM's FREE_ALL, the notice of a host that is not monitored.
func (s *Server) freeAll(call *rpc.Call) error { return s.hearOfReboot(call, s.hosts.free) }
