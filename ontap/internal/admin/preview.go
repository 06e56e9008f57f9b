package admin

// Previewed is a request that can show what it would do, and then be held to that.
type Previewed interface {
	// Preview returns the request that changes nothing, or nil if this one needs no more consent.
	Preview() any
	// Accept holds the request to the result of its Preview, and returns what to ask first, if anything.
	Accept(preview Result) (question string)

	dry() bool
}

// For returns the command as a request makes it: a dry run only Reads.
func (c *Command) For(request any) *Command {
	if r, ok := request.(Previewed); ok && r.dry() {
		reading := *c
		reading.Effect = Reads
		return &reading
	}
	return c
}
