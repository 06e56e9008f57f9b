package nfs3

import (
	nfs "github.com/willscott/go-nfs"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/nblade/limit"
)

// cost is one operation in the volume of the handle that every call starts with, and the bytes of a READ or WRITE.
func (s *Server) cost(call *rpc.Call, charges []limit.Charge) []limit.Charge {
	args := call.Args
	charge := limit.Charge{Volume: s.fs.PayerOf(call, args.Opaque()), Operations: 1}
	if p := nfs.NFSProcedure(call.Procedure); call.Program == ProgramNumber && (p == nfs.NFSProcedureRead || p == nfs.NFSProcedureWrite) {
		args.Uint64()
		charge.Bytes = int(min(args.Uint32(), cf.MaxIO))
	}
	return append(charges, charge)
}
