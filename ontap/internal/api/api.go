// Package api carries the table of commands as JSON over HTTP.
//
// The command "volume create" is POST /v1/volume/create. The body is its
// request, and the reply is its result or, with a status other than 200, an
// Error. A command that streams answers with a line for each part. Handler
// authenticates nobody. It acts for the caller in the request's context, where the
// local socket or a Gate has put one, and without one it refuses everything.
package api

import (
	"errors"
	"net/http"
	"strings"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/vldb"
)

// Bounds on a message, in bytes.
const (
	maxRequest = 256 << 10 // beside its files
	maxReply   = 128 << 20
)

func pathOf(c *admin.Command) string { return "/v1/" + strings.ReplaceAll(c.Name, " ", "/") }

// Code is the kind of an Error.
type Code string

// The codes.
const (
	Invalid     Code = "invalid"
	NotFound    Code = "not_found"
	Conflict    Code = "conflict"
	Unconfirmed Code = "unconfirmed" // the message is a question; repeat the request with "yes": true
	Forbidden   Code = "forbidden"
	Failed      Code = "failed"

	// These come from the way in, not from a command.
	Unauthenticated Code = "unauthenticated"
	Throttled       Code = "throttled"
	Unavailable     Code = "unavailable"
)

var statusOf = map[Code]int{
	Invalid:     http.StatusBadRequest,
	NotFound:    http.StatusNotFound,
	Conflict:    http.StatusConflict,
	Unconfirmed: http.StatusPreconditionRequired,
	Forbidden:   http.StatusForbidden,
	Failed:      http.StatusInternalServerError,

	Unauthenticated: http.StatusUnauthorized,
	Throttled:       http.StatusTooManyRequests,
	Unavailable:     http.StatusServiceUnavailable,
}

// Error is why a command was not carried out.
type Error struct {
	Code    Code   `json:"code"`
	Message string `json:"message"`
}

func (e *Error) Error() string { return e.Message }

// ErrStopping is the cause with which a server ends its requests' contexts.
var ErrStopping error = &Error{Unavailable, "the node is stopping, or has given this address to another: ask again, or ask another node"}

// ErrorReply is the body that carries an Error.
type ErrorReply struct {
	Error *Error `json:"error"`
}

// ErrorOf classifies any error.
func ErrorOf(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return &Error{Code: e.Code, Message: err.Error()}
	}
	code := Failed
	switch {
	case errors.As(err, new(admin.Question)):
		code = Unconfirmed
	case errors.Is(err, admin.ErrForbidden):
		code = Forbidden
	case errors.Is(err, vldb.ErrInvalid):
		code = Invalid
	case errors.Is(err, vldb.ErrNotFound):
		code = NotFound
	case errors.Is(err, vldb.ErrConflict):
		code = Conflict
	}
	return &Error{Code: code, Message: err.Error()}
}
