package admin

import (
	"context"
	"errors"
	"fmt"

	"github.com/sheafnas/sheaf/vldb"
)

// Door is the way that a command came in.
type Door string

// The doors.
const (
	BySocket Door = "socket"
	ByHTTPS  Door = "https"
	BySSH    Door = "ssh"
	ByFile   Door = "file" // the configuration file, at a start
)

// Caller is who gives a command, as the front end has established. The zero Caller may do nothing.
type Caller struct {
	Name string      `json:"name"` // of the token, the key, or the user of this machine
	Role vldb.Rights `json:"role"`
	Via  Door        `json:"via"`
	From string      `json:"from,omitempty"` // a network address
}

type callerKey struct{}

// WithCaller returns a context for the commands of a caller.
func WithCaller(ctx context.Context, caller Caller) context.Context {
	return context.WithValue(ctx, callerKey{}, caller)
}

// CallerOf returns the caller that a context was given, or the zero Caller.
func CallerOf(ctx context.Context) Caller {
	caller, _ := ctx.Value(callerKey{}).(Caller)
	return caller
}

// ErrForbidden is why a caller's role does not cover a command.
var ErrForbidden = errors.New("not allowed")

// Allows reports whether a role may give the command.
func (c *Command) Allows(role vldb.Rights) bool {
	return role == vldb.Admin || role == vldb.Observer && c.Effect != Changes && !c.Privileged
}

// AnswersCutOff reports whether a node still takes a token or a key for a command when it would not hear of
// a revocation. These are the commands that show what is wrong, and that any role may give.
func (c *Command) AnswersCutOff() bool { return c != nil && c.Early && c.Allows(vldb.Observer) }

func (c *Command) checkAllowed(caller Caller) error {
	if c.Allows(caller.Role) {
		return nil
	}
	return fmt.Errorf("%w: `%s` needs the admin role, and %s is %s: use a token or key that was added with --role admin",
		ErrForbidden, c.Name, caller.Name, caller.Role)
}

// Runner carries out commands that are not Offline, in this process or in another.
type Runner interface {
	// Run gives each the command's result, or every part if it streams.
	Run(ctx context.Context, c *Command, request any, each func(Result) error) error
}

// Local is the Runner of a caller whose front end is in the node's process.
type Local struct {
	Service func() *Service
	Caller  Caller
}

// Run implements Runner.
func (l Local) Run(ctx context.Context, c *Command, request any, each func(Result) error) error {
	if c.Streams() {
		return l.Service().Stream(ctx, l.Caller, c, request, each)
	}
	result, err := l.Service().Run(ctx, l.Caller, c, request)
	if err != nil {
		return err
	}
	return each(result)
}
