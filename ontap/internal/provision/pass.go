package provision

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// maxAttempts bounds how often a part of a file is compared anew because the map changed under it.
const maxAttempts = 32

// pass goes once through a file, and changes its target where that differs.
type pass struct {
	to             target
	file           *File
	author         vldb.Author
	onlyCompares   bool         // it lists changes without checking or making them
	stopsAtFailure bool         // or else it gathers them all
	made           func(Change) // may be nil
	audit          Audit        // likewise

	Difference
	failures []error
	waiting  error // for nodes, which is no failure at a start
}

func (p *pass) run(ctx context.Context) {
	p.Difference = Difference{Changes: []Change{}, Notes: []string{}}
	p.step("floating", p.floating) // first, because the default export rule has these addresses
	p.step("label_hosts", p.hosts)
	p.step("kerberos", p.principals)
	for i := range p.file.Volumes {
		entry := &p.file.Volumes[i]
		p.step(entry.Origin, func() error { return p.volume(ctx, entry) })
	}
	p.schedules()
}

// step repeats work that was refused after its map went out of date. Other
// nodes apply their files too, and the refusal may only mean that one was faster.
func (p *pass) step(origin string, work func() error) {
	if p.stopsAtFailure && len(p.failures) > 0 {
		return
	}
	var err error
	for range maxAttempts {
		m, notes := p.to.Map(), len(p.Notes)
		if err = work(); !vldb.IsRefusal(err) || p.to.Map() == m {
			break
		}
		p.Notes = p.Notes[:notes]
	}
	if err != nil {
		err = fmt.Errorf("%s: %w", origin, err)
	}
	if p.author.FromFile && errors.Is(err, cf.ErrUnavailable) {
		p.waiting = err
	} else if err != nil {
		p.failures = append(p.failures, err)
	}
}

// change carries out a command after some more checks, unless it would undo an administrator's.
func (p *pass) change(c Change, command vldb.Command, checks ...func() error) error {
	return p.do(c, func() error {
		if _, err := p.to.Map().After(command); err != nil {
			return err
		}
		for _, check := range checks {
			if err := check(); err != nil {
				return err
			}
		}
		return p.audited(c, func() error { return p.to.commit(command) })
	})
}

func (p *pass) do(c Change, work func() error) error {
	if !p.onlyCompares {
		if err := work(); errors.Is(err, vldb.ErrCommanded) {
			return nil
		} else if err != nil {
			return err
		}
	}
	if p.Changes = append(p.Changes, c); p.made != nil {
		p.made(c)
	}
	return nil
}

func (p *pass) audited(c Change, work func() error) error {
	if p.audit == nil {
		return work()
	}
	return p.audit(c.command, c.arguments, work)
}

func (p *pass) note(origin, format string, args ...any) {
	p.Notes = append(p.Notes, origin+": "+fmt.Sprintf(format, args...))
}

func (p *pass) floating() error {
	var have []netip.Prefix
	for _, a := range p.to.Map().Addresses {
		have = append(have, a.Prefix)
	}
	wanted := p.file.floating()
	if slices.Equal(have, wanted) || len(wanted) == 0 && p.file.KeepsFloating {
		return nil
	}
	c := between("floating set", "", "floating addresses", texts(have), texts(wanted))
	c.Origin = "floating"
	if slices.ContainsFunc(have, func(old netip.Prefix) bool {
		return !slices.ContainsFunc(wanted, func(p netip.Prefix) bool { return p.Addr() == old.Addr() })
	}) {
		c.Remark = "mounts of an address that goes will hang"
	}
	return p.change(c, &vldb.SetAddresses{Author: p.author, Prefixes: wanted})
}

func texts(prefixes []netip.Prefix) (lines []string) {
	for _, p := range prefixes {
		lines = append(lines, p.String())
	}
	return lines
}
