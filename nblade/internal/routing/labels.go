package routing

import (
	"errors"
	"net/netip"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/zeebo/xxh3"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/mac"
	"github.com/sheafnas/sheaf/cf/recent"
	"github.com/sheafnas/sheaf/vldb"
)

// The routing says which label a caller has. What that allows is the members' to decide.

type labelling struct {
	ofRules recent.Table[parsedLabel]
	denials atomic.Uint64
}

type parsedLabel struct {
	text  string
	label mac.Label
}

func (l *labelling) parse(text string) mac.Label {
	hash := xxh3.HashString(text)
	if known, _ := l.ofRules.Get(hash); known.text == text {
		return known.label
	}
	label, err := mac.Parse(text)
	if err != nil {
		label = mac.Least
	}
	l.ofRules.Put(hash, parsedLabel{text, label})
	return label
}

// Subject returns the caller's label on a file's volume. It has none while that has labels off.
func (fs *FS) Subject(c *Caller, f File) mac.Subject {
	if f.volume == nil || !f.volume.Labels {
		return mac.Subject{}
	}
	s := fs.subjectUnder(f.export, c.Client)
	s.Trusted = s.Trusted && c.unmet(f.export) == 0 // nothing vouches for one who is excused
	return s
}

// SubjectAt is Subject for a call that a rule from RuleAt would serve.
func (fs *FS) SubjectAt(e Entrance, rule *vldb.ExportRule) mac.Subject {
	if v := fs.volumes.Map().Volume(e.Volume); v == nil || !v.Labels {
		return mac.Subject{}
	}
	return fs.subjectUnder(rule, e.client)
}

// subjectUnder takes the label of the export rule, else that of the host table, else the least.
func (fs *FS) subjectUnder(rule *vldb.ExportRule, client netip.Addr) mac.Subject {
	if rule != nil && rule.Label != "" {
		return mac.Subject{Label: fs.labels.parse(rule.Label), Trusted: rule.Trusted}
	}
	if host := fs.volumes.Map().HostFor(client); rule != nil && host != nil {
		return mac.Subject{Label: host.Label, Trusted: host.Trusted || rule.Trusted}
	}
	return mac.Subject{Label: mac.Least}
}

// label completes the credentials for a volume with labels on.
func (fs *FS) label(c *Caller, f *File, who *cf.Credentials) error {
	s := fs.Subject(c, *f)
	if who.Label, who.Trusted = s.Label, s.Trusted; !f.isLabelledPast() {
		return nil
	}
	return fs.countDenial(fs.router.CheckLive(f.volume, &cf.Call{Caller: *who, Epoch: f.epoch, NoWait: c.NoWait}, f.id))
}

// isLabelledPast reports whether the file is in a snapshot, where its live label has a say too.
func (f File) isLabelledPast() bool { return f.volume.Labels && !f.isLive() && !f.isList() }

// checkFound refuses what a lookup has found in a snapshot, if the live label does.
func (fs *FS) checkFound(c *Caller, dir *File, res *cf.Found) error {
	if !dir.isLabelledPast() {
		return nil
	}
	err := fs.router.CheckLive(dir.volume, &c.call, res.File.ID)
	if err != nil {
		res.File = cf.Attr{}
	}
	return err
}

// screenListing is checkFound for a page of a directory.
func (fs *FS) screenListing(c *Caller, dir *File, res *cf.Listing) error {
	if !dir.isLabelledPast() || !res.WithAttrs {
		return nil
	}
	return fs.router.HideByLive(dir.volume, &c.call, res.Entries)
}

// hideReader leaves only the kind of another client's read lock that is in the way. Its holder may
// have any label that dominates the file's, and could send a message down in its owner and its range.
func hideReader(c *Caller, asked, rival *cf.Claim) {
	if rival.Kind == cf.ReadLock && rival.Holder.Client != c.Holder.Client {
		*rival = cf.Claim{Kind: cf.ReadLock, First: asked.First, Last: asked.Last}
	}
}

// countDenial passes on an error. To the front ends a label's refusal is one like any other.
func (fs *FS) countDenial(err error) error {
	if err == nil || !errors.Is(err, cf.ErrLabel) {
		return err
	}
	fs.labels.denials.Add(1)
	return cf.ErrAccess
}

// LabelDenials returns the metric of the operations that labels have refused.
func (fs *FS) LabelDenials() prometheus.Collector {
	return prometheus.NewCounterFunc(prometheus.CounterOpts{
		Name: "sheaf_label_denials_total", Help: "Operations that a mandatory label refused.",
	}, func() float64 { return float64(fs.labels.denials.Load()) })
}
