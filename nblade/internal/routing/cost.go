package routing

import (
	"encoding/binary"
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

// A call is charged to a volume only if it may reach it. A stranger could else use up the volume's limit.

// PayerOf returns the volume that a call on a handle is charged to, or zero. It never waits.
func (fs *FS) PayerOf(call *rpc.Call, handle []byte) cf.VolumeID {
	var c Caller
	c.Identify(call)
	c.NoWait, c.pricing = true, true
	if _, err := fs.Resolve(&c, handle); err != nil && !errors.Is(err, cf.ErrWouldBlock) {
		return 0
	}
	return cf.VolumeID(binary.BigEndian.Uint32(handle[atVolume:]))
}

// PayerNamed is PayerOf for the name of a volume.
func (fs *FS) PayerNamed(call *rpc.Call, name string) cf.VolumeID {
	var c Caller
	c.Identify(call)
	c.NoWait, c.pricing = true, true
	volume := fs.volumes.Map().VolumeNamed(name)
	if _, err := fs.Root(&c, name); volume == nil || err != nil && !errors.Is(err, cf.ErrWouldBlock) {
		return 0
	}
	return volume.ID
}
