package portmap

import (
	"slices"

	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

// Procedure numbers. The first six mean the same in all versions.
const (
	procNull = iota
	procSet
	procUnset
	procGetAddr
	procDump
	procCallIt
	procGetTime
	procGetVersionAddr = 9
	procGetAddrList    = 11
)

// guestOwner is what rpcbind calls an owner that it cannot identify.
const guestOwner = "unknown"

type server struct{ table table }

// Programs returns a portmapper whose table starts with our own mappings.
func Programs(own []Mapping) []rpc.Program {
	s := &server{table{own: len(own), mappings: slices.Clone(own)}}
	wholeTable := rpc.UpTo((len(own)+maxGuests)*(4+maxMappingSize) + 4)
	// The RFC has CALLIT stay silent when it fails, and here it always does.
	callIt := rpc.Procedure{Name: "CALLIT", Serve: func(*rpc.Call) error { return rpc.ErrSilent }}
	version2 := []rpc.Procedure{
		procNull:    rpc.Null,
		procSet:     {Name: "SET", Serve: localOnly(s.setPort)},
		procUnset:   {Name: "UNSET", Serve: localOnly(s.unsetPort)},
		procGetAddr: {Name: "GETPORT", Serve: s.getPort},
		procDump:    {Name: "DUMP", Serve: s.dumpPorts, ResultSize: wholeTable},
		procCallIt:  callIt,
	}
	version4 := []rpc.Procedure{
		procNull:           rpc.Null,
		procSet:            {Name: "SET", Serve: localOnly(s.set)},
		procUnset:          {Name: "UNSET", Serve: localOnly(s.unset)},
		procGetAddr:        {Name: "GETADDR", Serve: s.getAddr},
		procDump:           {Name: "DUMP", Serve: s.dump, ResultSize: wholeTable},
		procCallIt:         callIt,
		procGetTime:        {Name: "GETTIME", Serve: getTime},
		procGetVersionAddr: {Name: "GETVERSADDR", Serve: s.getVersionAddr},
		procGetAddrList:    {Name: "GETADDRLIST", Serve: s.getAddrList},
	}
	return []rpc.Program{
		{Name: "portmap", Number: ProgramNumber, Version: 2, Procedures: version2},
		{Name: "portmap", Number: ProgramNumber, Version: 3, Procedures: version4[:procGetVersionAddr]},
		{Name: "portmap", Number: ProgramNumber, Version: 4, Procedures: version4},
	}
}

func localOnly(serve func(*rpc.Call) error) func(*rpc.Call) error {
	return func(call *rpc.Call) error {
		if !call.Client.IsLoopback() {
			return rpc.ErrTooWeak
		}
		return serve(call)
	}
}
