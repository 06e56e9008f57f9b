package nfs4

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
)

// state is the clients of a server, and all that they hold.
type state struct{}

func newState(*Server) *state { return new(state) }

func (*state) collectors() []prometheus.Collector { return nil }

func (*state) close() {}

// stateOfCall is what the state model knows of one COMPOUND.
type stateOfCall struct{}

// beginState comes before the first operation.
func (c *compound) beginState() {}

// admit comes before each legal operation, and again if that one was paused.
func (c *compound) admit(opcode) error { return nil }

// endState comes once after beginState. Unless err is nil there is no reply, and c.call and c.out may be nil.
func (c *compound) endState(error) {}

// checkIO judges the stateid of a read or write, and sets the caller's Holder and Opened.
func (c *compound) checkIO(stateid, routing.File, cf.Use) error { return nil }

// noteHolder sets the caller's Holder from a stateid that need not be valid, so that its own delegation is not recalled.
func (c *compound) noteHolder(stateid) {}
