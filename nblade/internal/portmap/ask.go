package portmap

import (
	"fmt"
	"math"

	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

// Caller calls the procedures of another machine's portmapper.
type Caller interface {
	Call(procedure uint32, args []byte) (xdr.Reader, error)
}

// Version returns the oldest version of the portmapper that knows a transport.
func (n NetID) Version() uint32 {
	if n.is6() {
		return 3
	}
	return 2
}

// Ask returns the port of a program. The caller speaks the transport's Version.
func Ask(mapper Caller, program, version uint32, netID NetID) (uint16, error) {
	args := xdr.NewWriter(make([]byte, maxMappingSize))
	if netID.is6() {
		Mapping{Program: program, Version: version, NetID: netID}.encode(&args)
	} else {
		for _, word := range [...]uint32{program, version, netID.protocol(), 0} {
			args.Uint32(word)
		}
	}
	results, err := mapper.Call(procGetAddr, args.Bytes())
	if err != nil {
		return 0, err
	}
	var port uint32
	if netID.is6() {
		at, _ := parseUniversal(string(results.OpaqueUpTo(maxText)))
		port = uint32(at.Port())
	} else {
		port = results.Uint32()
	}
	if port == 0 || port > math.MaxUint16 {
		return 0, fmt.Errorf("its portmapper has no port for program %d on %s", program, netID)
	}
	return uint16(port), nil
}
