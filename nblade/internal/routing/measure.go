package routing

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/nblade/meter"
)

// Measure notes in a call's sample what Resolve has returned. The first file stands.
// A client that the export turns away has failed, though it is told no more than for a file's mode.
func (f File) Measure(call *rpc.Call, err error) {
	if call.Sample.File.Volume == 0 {
		call.Sample.File = f.Metered()
		call.Show()
	}
	if err != nil && errors.Is(err, cf.ErrAccess) {
		call.Sample.Failed = true
	}
}

// Metered names the file to package meter. What Resolve returns for a bad handle is no
// file, and a `.snapshot` counts as the directory that it is in.
func (f File) Metered() meter.File {
	switch {
	case f.volume == nil:
		return meter.File{}
	case f.isList():
		return meter.File{Volume: f.volume.ID, ID: f.id}
	default:
		return meter.File{Volume: f.volume.ID, ID: f.id, Snapshot: f.tree}
	}
}
