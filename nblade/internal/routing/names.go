package routing

import (
	"errors"
	"log/slog"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/names"
	"github.com/sheafnas/sheaf/vldb"
)

// UseNames gives the file system its directory, and a log for refusals. It comes before the first call.
func (fs *FS) UseNames(directory *names.Directory, log *slog.Logger) {
	fs.names, fs.refusals.log = directory, log
}

// Names returns the directory of users, groups and hosts.
func (fs *FS) Names() *names.Directory { return fs.names }

// asker says for whom a lookup is made. A datagram's reader waits for no name service either.
func (c *Caller) asker() names.Asker {
	select {
	case <-c.Abandoned:
		return names.Asker{Client: c.Client, NoWait: true}
	default:
		return names.Asker{Client: c.Client, NoWait: c.NoWait}
	}
}

// Undecided returns the error of a request whose lookup has brought no answer.
func (c *Caller) Undecided(lookup error) error {
	switch {
	case !errors.Is(lookup, cf.ErrWouldBlock):
		return ErrUndecided
	case c.NoWait:
		return cf.ErrWouldBlock
	default:
		return cf.ErrUnavailable // the answer is on its way, and the client will ask again
	}
}

// ruleByName is for a client whose address alone gives it no rule.
func (fs *FS) ruleByName(c *Caller, volume *vldb.Volume) (*vldb.ExportRule, error) {
	if c.Purpose == ToRelease {
		return &noRule, nil
	}
	rule, err := fs.names.ExportFor(volume.Exports, c.Client, c.asker().NoWait)
	switch {
	case err != nil:
		return nil, c.Undecided(err)
	case rule != nil:
		return rule, nil
	case c.Purpose == ToUnlock:
		return &noRule, nil
	default:
		return nil, ErrNoRule
	}
}

// noRule is what a client without one gives up its claims under.
var noRule = vldb.ExportRule{ReadOnly: true, Squash: vldb.SquashAll, AnonUID: vldb.Nobody, AnonGID: vldb.Nobody}

// lookUpGroups replaces the supplementary groups that a caller claims. A user whom the directory has never known has none.
func (fs *FS) lookUpGroups(c *Caller, export *vldb.ExportRule, who *cf.Credentials) (err error) {
	if who.Groups = nil; who.UID == 0 && export.Squash != vldb.SquashNone {
		return nil // root's groups go with root
	}
	switch who.Groups, err = fs.names.Groups(who.UID, c.asker()); {
	case errors.Is(err, names.ErrGone):
		return ErrUserGone
	case err == nil, errors.Is(err, names.ErrUnknown):
		return nil
	case errors.Is(err, names.ErrTooManyGroups):
		return ErrTooManyGroups
	default:
		return c.Undecided(err)
	}
}
