package sim

import (
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// NFSv3 sends attributes with a refusal too, and a client caches them.
func TestARefusalHasNoAttributesOfOnePart(t *testing.T) {
	play(t, splittingEarly(oneCopy()), func(w *Workload, cl *Client) {
		dir := w.newDirOn(cl, 1, cf.Root, "big")
		w.growUntilSplit(cl, dir)
		_, read, err := cl.Read(dir, 0, 1)
		w.expectError(err, cf.ErrIsDir, "a read")
		written, err := cl.Write(dir, 0, []byte("x"))
		w.expectError(err, cf.ErrIsDir, "a write")
		target, err := send(cl, func(l *Life, v *vldb.Volume, c *cf.Call, res *cf.Target) error {
			return l.Router.ReadLink(v, c, dir, res)
		})
		w.expectError(err, cf.ErrInvalid, "a readlink")
		w.expect(!read.Attr.Valid() && !written.Valid() && !target.Attr.Valid(),
			"attributes came with the read: %v, the write: %v, the readlink: %v", read.Attr.Valid(), written.Valid(), target.Attr.Valid())
	})
}
