// Package admin is the table of administrative commands.
//
// A command is a request type, a function, and a result that can print itself.
// The command line, the shell and the HTTP API are built from the table and know no
// command by name, so they cannot differ in what they offer or check.
package admin

import (
	"context"
	"fmt"
	"io"
	"time"
)

// Command is one row of the table.
type Command struct {
	Name    string // "NOUN VERB", with more nouns or none
	Summary string
	Example string
	Effect  Effect
	// Privileged marks a command that Reads, but is not for the read-only role.
	Privileged bool
	// Early marks one that a node also answers while it waits to start.
	Early   bool
	Timeout time.Duration // how long a client waits; zero for as long as it takes
	action
}

// Effect says what a command touches.
type Effect uint8

// The effects.
const (
	Reads   Effect = iota
	Changes        // these run one at a time, and are logged
	Offline        // runs in the caller's process with no Service, and is not in the API
)

// Result is what a command answers. As JSON it is the API's reply.
type Result interface {
	// Print writes the result for people.
	Print(w io.Writer)
}

// Verdict is a Result that can be bad news although the command worked.
type Verdict interface{ Failure() error }

// Page is a part of a stream that holds some of a list. In any other stream each part supersedes the last.
type Page interface{ Items() []any }

// Screen is a part of a stream that has no end, and that a terminal shows in place of the last.
// As JSON each is a line.
type Screen interface {
	Draw(w io.Writer, columns, lines int)
}

// Download is a Result that is a file, which the front end stores where the user is.
type Download interface {
	File() (name string, contents []byte)
}

type action struct {
	// NewRequest and NewResult return pointers to zero values.
	NewRequest func() any
	NewResult  func() Result
	run        func(context.Context, *Service, any) (Result, error)
	stream     func(context.Context, *Service, any, func(Result) error) error // in place of run
}

// Streams reports whether a command answers with one result after another, through Service.Stream.
func (a *action) Streams() bool { return a.stream != nil }

func streams[Request, R any, P interface {
	*R
	Result
}](f func(*Service, context.Context, *Request, func(P) error) error) action {
	return action{
		NewRequest: func() any { return new(Request) },
		NewResult:  func() Result { return P(new(R)) },
		stream: func(ctx context.Context, s *Service, request any, send func(Result) error) error {
			typed, ok := request.(*Request)
			if !ok {
				return fmt.Errorf("a %T was given for a %T", request, typed)
			}
			return withRemedy(f(s, ctx, typed, func(part P) error { return send(part) }))
		},
	}
}

func does[Request, R any, P interface {
	*R
	Result
}](f func(*Service, context.Context, *Request) (P, error)) action {
	return action{
		NewRequest: func() any { return new(Request) },
		NewResult:  func() Result { return P(new(R)) },
		run: func(ctx context.Context, s *Service, request any) (Result, error) {
			typed, ok := request.(*Request)
			if !ok {
				return nil, fmt.Errorf("a %T was given for a %T", request, typed)
			}
			result, err := f(s, ctx, typed)
			return result, withRemedy(err)
		},
	}
}

// How long a client waits for a node that does not answer.
const (
	readTimeout   = 15 * time.Second
	locksTimeout  = time.Minute // it waits for members to elect leaders
	changeTimeout = 5 * time.Minute
)

// RunOffline runs a command whose Effect is Offline.
func (c *Command) RunOffline(ctx context.Context, request any) (Result, error) {
	return c.run(ctx, nil, request)
}
