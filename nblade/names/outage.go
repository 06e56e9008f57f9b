package names

import (
	"context"
	"errors"
	"fmt"
	"sync"
)

// maxRemembered is how many users a wary source remembers.
const maxRemembered = 1 << 16

// wary is in front of getent, which says "no such name", or lists only the local groups of a user, when it cannot reach a
// directory server. Believing that would free the user of what is denied to its groups. With a witness, an
// account that only that server has, such an answer counts only if the witness is still there. Without one, it
// is at least not believed of a user who was there before.
type wary struct {
	accounts
	witness string

	mu   sync.Mutex
	seen map[string]bool // the names and the ids of users
}

func (w *wary) line(ctx context.Context, db database, key string) (string, error) {
	line, err := w.accounts.line(ctx, db, key)
	switch unknown := errors.Is(err, ErrUnknown); {
	case w.witness != "":
		if unknown {
			err = w.vouchFor(ctx, err)
		}
	case db != passwdDatabase:
	case err == nil:
		w.remember(line)
	case unknown && w.remembers(key):
		err = ErrGone
	}
	return line, err
}

func (w *wary) groupsOf(ctx context.Context, user string) ([]uint32, error) {
	gids, err := w.accounts.groupsOf(ctx, user)
	if err == nil && w.witness != "" {
		err = w.vouchFor(ctx, nil)
	}
	return gids, err
}

// vouchFor returns an answer if the witness is there, and else a failure.
func (w *wary) vouchFor(ctx context.Context, answer error) error {
	switch _, err := w.accounts.line(ctx, passwdDatabase, w.witness); {
	case err == nil:
		return answer
	case errors.Is(err, ErrUnknown):
		return fmt.Errorf("getent does not find the witness %q", w.witness)
	default:
		return err
	}
}

func (w *wary) remember(line string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if user, err := parseUser(line); err == nil && len(w.seen) < 2*maxRemembered {
		w.seen[user.Name], w.seen[number(user.UID)] = true, true
	}
}

func (w *wary) remembers(key string) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.seen[key]
}

func (w *wary) flush() {
	w.mu.Lock()
	defer w.mu.Unlock()
	clear(w.seen)
}
