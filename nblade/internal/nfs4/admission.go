package nfs4

import (
	"maps"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf/mac"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/vldb"
)

// Each operation passes the newest export rule, but what a client holds acts without any. A delegation lets it go on
// without asking, so delegations and layouts are recalled when its rule or its label changes. And a client that is shut out cannot
// close or unlock, while it can still renew its lease. So its opens end once it has been shut out for a lease,
// as if it had been silent. Until then an administrator can take a mistake back, and nothing is lost.

// admission is what the files that a client has opened in the same way have in common.
type admission struct {
	entrance routing.Entrance
	files    int
	rule     *vldb.ExportRule // when it was last reviewed; nil while it is closed
	subject  mac.Subject      // likewise
	closed   time.Time        // since when
	ending   bool             // endOpens is at work
}

// readmit notes how the client has last opened a file.
func (cl *client) readmit(f *heldFile, by *routing.Caller) {
	entrance := by.Entrance(f.file)
	if f.admission != nil && f.admission.entrance == entrance {
		return
	}
	cl.dismiss(f)
	if f.admission = cl.admissions[entrance]; f.admission == nil {
		f.admission = &admission{entrance: entrance, rule: f.file.Rule(), subject: cl.state.fs.Subject(by, f.file)}
		cl.admissions[entrance] = f.admission
	}
	f.admission.files++
}

func (cl *client) dismiss(f *heldFile) {
	if a := f.admission; a != nil {
		if a.files--; a.files == 0 {
			delete(cl.admissions, a.entrance)
		}
		f.admission = nil
	}
}

// reviewAdmissions looks at a client's files only if a rule or a label has changed for it.
func (cl *client) reviewAdmissions() {
	for _, a := range cl.admissions {
		switch rule, closed := cl.state.fs.RuleAt(a.entrance); {
		case rule != nil:
			subject := cl.state.fs.SubjectAt(a.entrance, rule)
			if a.rule == nil || !a.rule.SameTerms(rule) || a.subject != subject {
				cl.recallAll(a)
			}
			a.rule, a.subject = rule, subject
		case !closed:
		case a.rule != nil:
			a.rule, a.closed = nil, time.Now()
			cl.recallAll(a)
		case !a.ending && time.Since(a.closed) >= cl.state.table.Lease():
			a.ending = true
			cl.state.spawn(func() { cl.endOpens(a) })
		}
	}
}

func (cl *client) recallAll(a *admission) {
	for _, f := range cl.files {
		if f.admission != a {
			continue
		}
		if d := f.delegation; d != nil {
			cl.recall(d)
		}
		if l := f.layout; l != nil && l.stopRecall == nil {
			cl.recallLayout(l)
		}
	}
}

// endOpens leaves what it fails at to the next review.
func (cl *client) endOpens(a *admission) {
	cl.mu.Lock()
	defer cl.mu.Unlock()
	ended := 0
	for _, f := range slices.Collect(maps.Values(cl.files)) {
		for f.admission == a {
			c := cl.errand()
			if c.awaitFile(cl, f) != nil || cl.ctx.Err() != nil || f.admission != a || a.rule != nil {
				break
			}
			if d := f.delegation; d != nil {
				cl.revoke(d, "unexported")
			}
			if len(f.opens) == 0 || c.endOpen(cl, f.opens[0]) != nil {
				break
			}
			ended++
			cl.state.metrics.revocations.WithLabelValues("unexported").Inc()
		}
	}
	if a.ending = false; ended > 0 {
		cl.state.log.Warn("ended the opens and locks of a client that an export no longer admits", "client", cl.address, "opens", ended)
	}
}
