package nfs4

import (
	"bytes"

	"github.com/sheafnas/sheaf/cf/mac"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

// Labeled NFS (RFC 7862, 9 and 12.2.4). The attribute exists only for a trusted client of a volume
// with labels on: a Linux client that is told of it sends a label with every file that it creates.

const (
	// plainContext goes before a sensitivity that did not come as a context, since SELinux takes nothing else.
	plainContext = "system_u:object_r:nfs_t:"
	// secLabelSize bounds a sec_label4.
	secLabelSize = 12 + len(plainContext) + len("s15") + mac.MaxRuns*len(",c1000.c1002") + 3
)

var ofLabels = bitmapOf(attrSecLabel)

func (c *compound) carriesLabels() bool {
	return c.minor >= 2 && c.current.kind == volumeFile && c.fs.Subject(&c.caller, c.current.file).Trusted
}

// putSecLabel writes a sec_label4. Like Linux, it gives zero for the format and the policy.
func (c *compound) putSecLabel(o *object) error {
	guard, err := c.fs.GuardOf(&c.caller, o.file, &o.attr)
	text := guard.Label.Sensitivity()
	if !guard.Label.HasContext() {
		text = plainContext + text
	}
	c.out.Uint32(0)
	c.out.Uint32(0)
	c.out.String(text)
	return err
}

// newLabel reads a sec_label4, whose text tells its format. It cannot carry an integrity grade.
func (c *compound) newLabel(values *xdr.Reader) mac.Label {
	values.Uint32()
	values.Uint32()
	text := bytes.TrimSuffix(values.Opaque(), []byte{0}) // Linux counts the end of its string
	label, err := mac.Parse(string(text[:min(len(text), secLabelSize)]))
	if err != nil || len(text) > secLabelSize || bytes.IndexByte(text, '/') >= 0 {
		c.reject(errBadLabel)
	}
	return label
}
