package vldb

import (
	"errors"
	"fmt"
)

// The kinds of refusal, for errors.Is. A refusal's own text names the cause.
var (
	ErrInvalid  = errors.New("the request is invalid")
	ErrNotFound = errors.New("no such thing exists")
	ErrConflict = errors.New("the request conflicts with the cluster's state")
)

type refusal struct {
	kind   error
	reason string
}

func (r *refusal) Error() string { return r.reason }
func (r *refusal) Unwrap() error { return r.kind }

// Refuse returns an error of one of the three kinds, with a text of its own.
func Refuse(kind error, format string, args ...any) error {
	return &refusal{kind: kind, reason: fmt.Sprintf(format, args...)}
}

// IsRefusal reports whether an error is of one of the three kinds, so that trying again is of no use.
func IsRefusal(err error) bool {
	return errors.Is(err, ErrInvalid) || errors.Is(err, ErrNotFound) || errors.Is(err, ErrConflict)
}

func firstOf(errs ...error) error {
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}
