package provision

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vod"
)

// Cluster is what a file is applied to.
type Cluster struct {
	DB  vldb.Database
	VOD *vod.Daemon
	Log *slog.Logger
	// Audit, unless nil, is given each change to make, named like the command that would make it.
	Audit func(command, arguments string, work func() error) error
}

func (c *Cluster) change(command, arguments string, work func() error) error {
	if c.Audit == nil {
		return work()
	}
	return c.Audit(command, arguments, work)
}

func (c *Cluster) commit(command, arguments string, change vldb.Command) error {
	return c.change(command, arguments, func() error {
		_, err := c.DB.Commit(change)
		return err
	})
}

// Create makes the volume of an entry, and does not declare it.
func (c *Cluster) Create(ctx context.Context, entry *Volume, own []netip.Addr) (v *vldb.Volume, err error) {
	spec := entry.Spec(own)
	err = c.change("volume create", fmt.Sprintf("%s --size %s", spec.Name, value.Size(spec.Size)), func() error {
		v, err = c.VOD.Create(ctx, spec)
		return err
	})
	return v, err
}

// applyVolumes carries out what has changed in the file's volumes since it was
// last applied. If a volume cannot take its new size, nothing is changed.
// Volumes with ids above resumed were begun by other nodes a moment ago.
func (c *Cluster) applyVolumes(ctx context.Context, f *File, informed bool, resumed cf.VolumeID) (waiting error) {
	m, entries := c.DB.Map(), f.Volumes
	for i := range entries {
		if s := plan(m, &entries[i], Addresses(m)); s.resize {
			if err := c.VOD.CheckResize(s.volume.ID, s.next.Size); err != nil {
				return fmt.Errorf("%s: %w", s.entry.Origin, err)
			}
		}
	}
	awaited := f.awaited(m)
	for i := range entries {
		err := c.despiteRaces(m, func(m *vldb.Map) error {
			// Helping keeps the nodes in step, so each volume is placed with all earlier ones in view.
			if v := m.VolumeNamed(entries[i].Name); v != nil && v.State == vldb.Creating && v.ID > resumed {
				if err := c.VOD.Finish(ctx, v); err != nil {
					return err
				}
				m = c.DB.Map()
			}
			own := Addresses(m)
			s := plan(m, &entries[i], own)
			if s.create && awaited != nil {
				waiting = awaited
				return nil //nolint:nilerr // the other entries go on
			}
			return c.carryOut(ctx, &s, own)
		})
		if err != nil {
			return fmt.Errorf("%s: %w", entries[i].Origin, err)
		}
	}
	if err := c.applySnapshots(f, informed); err != nil {
		return err
	}
	for _, d := range m.Declared {
		if informed && !slices.ContainsFunc(entries, func(v Volume) bool { return v.Name == d.Name }) {
			if _, err := c.DB.Commit(&vldb.Undeclare{Name: d.Name}); err != nil {
				return err
			}
		}
	}
	return waiting
}

// step is what one entry of the file calls for.
type step struct {
	entry  *Volume
	volume *vldb.Volume // the one that bears the entry's name, or nil
	next   vldb.Declaration

	create, resize, export bool
	skip                   bool // not even next is recorded
	warning                string
}

func plan(m *vldb.Map, entry *Volume, own []netip.Addr) step {
	s := step{entry: entry, volume: m.VolumeNamed(entry.Name), next: entry.declaration(own)}
	last := lastSaid(m, entry.Name, s.volume)
	switch {
	case s.volume == nil && last != nil && sameWords(last, &s.next):
		s.skip = true
		s.warning = "the volume was deleted by a command, and is not made again: remove this entry, or run `sheaf volume create`"
		if renamed := m.Volume(last.Volume); renamed != nil {
			s.warning = fmt.Sprintf("a command renamed the volume to %s: give this entry that name", renamed.Name)
		}
	case s.volume == nil:
		s.create = true
	case s.volume.State != vldb.Online:
		s.skip = true
		s.warning = fmt.Sprintf("this entry is not applied while the volume is still %s", s.volume.State)
	default:
		s.compare(last)
	}
	return s
}

// lastSaid finds an entry's declaration, also when the entry has just been
// renamed to follow its volume.
func lastSaid(m *vldb.Map, name string, v *vldb.Volume) *vldb.Declaration {
	if d := m.Declaration(name); d != nil || v == nil {
		return d
	}
	for _, d := range m.Declared {
		if d.Volume == v.ID {
			return d
		}
	}
	return nil
}

// compare plans for an online volume. A new entry is an edit of all that it gives.
func (s *step) compare(last *vldb.Declaration) {
	if last == nil {
		last = new((&Volume{}).declaration(nil))
	}
	next, v := &s.next, s.volume
	s.resize = next.Size != last.Size && next.Size != 0 && next.Size != v.Size
	// The default rule follows the nodes' addresses, until a command replaces it.
	s.export = !sameExports(last, next) || !next.Exported && vldb.SameExports(last.Exports, v.Exports)
	newRoot := next.Root != last.Root && next.Root != v.Root
	newWidth := next.StripeWidth != last.StripeWidth && next.StripeWidth != v.Rules[v.Epoch()].Width
	if newRoot || newWidth {
		s.warning = "mode, owner and stripe_width apply only when a volume is created: use chmod and chown on a mount"
	}
}

func (c *Cluster) carryOut(ctx context.Context, s *step, own []netip.Addr) (err error) {
	log := c.Log.With("volume", s.entry.Name, "at", s.entry.Origin)
	if s.warning != "" {
		log.Warn(s.warning)
	}
	if s.skip {
		return nil
	}
	if s.create {
		if s.volume, err = c.Create(ctx, s.entry, own); err != nil {
			return err
		}
		log.Info("created a volume", "size", value.Size(s.volume.Size))
	}
	if s.resize {
		resize := func() error { _, err := c.VOD.Resize(s.volume.ID, s.next.Size); return err }
		if err := c.change("volume resize", fmt.Sprint(s.entry.Name, " ", value.Size(s.next.Size)), resize); err != nil {
			return err
		}
		log.Info("resized a volume", "size", s.entry.Size)
	}
	if rules := s.next.Exports; s.export && !vldb.SameExports(rules, s.volume.Exports) {
		set := &vldb.SetExports{Volume: s.volume.ID, Seen: s.volume.Exports, Rules: rules}
		if err := c.commit("export set", s.entry.Name+" "+jsonOf(value.Exports(rules)), set); err != nil {
			return err
		}
		log.Info("replaced a volume's export rules", "rules", len(rules))
	}
	s.next.Volume = s.volume.ID
	if last := lastSaid(c.DB.Map(), s.next.Name, s.volume); last != nil && last.Volume == s.volume.ID {
		s.next.Policy = last.Policy // applySnapshots compares that
	}
	if last := c.DB.Map().Declaration(s.next.Name); last == nil || last.Volume != s.next.Volume ||
		!sameWords(last, &s.next) || !vldb.SameExports(last.Exports, s.next.Exports) {
		_, err = c.DB.Commit(&vldb.Declare{Declaration: s.next})
	}
	return err
}

func (v *Volume) declaration(own []netip.Addr) vldb.Declaration {
	return vldb.Declaration{
		Name: v.Name, Size: uint64(v.Size), StripeWidth: v.stripeWidth(), Root: v.root(),
		Exported: v.Exported, Exports: v.exports(own),
	}
}

func sameWords(a, b *vldb.Declaration) bool {
	return a.Size == b.Size && a.StripeWidth == b.StripeWidth && a.Root == b.Root && sameExports(a, b)
}

func sameExports(a, b *vldb.Declaration) bool {
	return a.Exported == b.Exported && (!a.Exported || vldb.SameExports(a.Exports, b.Exports))
}
