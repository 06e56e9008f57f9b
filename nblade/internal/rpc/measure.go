package rpc

import "github.com/sheafnas/sheaf/nblade/meter"

// batchSamples bounds the calls that a reader answers before it records them.
const batchSamples = 32

// Show tells watchers what the call's Sample says now, in case the call gets stuck.
func (c *Call) Show() { c.post.Show(c.Client, &c.Sample) }

// record is for a call that ends by itself.
func (c *Call) record(source *meter.Source) {
	if c.Sample.Op != 0 {
		source.Record(c.Sample)
	}
}

// keepSample is for a call that the reader has answered. Its reply waits in the
// batch, so one reading of the clock ends all the calls in that.
func (c *conn) keepSample() {
	if c.call.Sample.Op == 0 {
		return
	}
	if len(c.samples) == batchSamples {
		c.recordSamples()
	}
	c.samples = append(c.samples, c.call.Sample)
}

func (c *conn) recordSamples() {
	c.source.Record(c.samples...)
	c.samples = c.samples[:0]
}
