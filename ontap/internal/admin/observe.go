package admin

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/sheafnas/sheaf/ontap/internal/logbook"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/vldb"
)

// roomy is the percentage below which what was nearlyFull has room again.
const roomy = 85

// observer turns a Survey into what an alarm reads.
type observer struct {
	logbook.Observation
	problems map[logbook.Topic]Problem // the first of each
}

// Observe finds how the conditions stand that this node is to tell of: whether it has a quorum,
// and all the others if it leads the VLDB both before and after a survey.
func (s *Service) Observe(ctx context.Context, leads func() bool) logbook.Observation {
	var o observer
	self := s.DB.Map().NodeName(s.Host.Node)
	if !s.Cluster.Current() {
		o.bad(NoQuorum(self, s.Cluster.NoQuorum()))
		return o.Observation
	}
	o.note(logbook.Good, logbook.QuorumLost, self, self+" has a quorum again")
	if !leads() {
		o.Settled = true
	} else if survey := s.Survey(ctx); survey.Status.Quorum && leads() && ctx.Err() == nil {
		o.cluster(s.DB.Map(), survey, s.Logbook.History())
	}
	return o.Observation
}

func (o *observer) note(state logbook.State, kind logbook.Kind, subject, text string) {
	o.Readings = append(o.Readings, logbook.Reading{State: state, Event: logbook.Event{Kind: kind, Subject: subject, Text: text}})
}

func (o *observer) bad(p Problem) {
	o.Readings = append(o.Readings, logbook.Reading{
		State: logbook.Bad, Event: logbook.Event{Kind: p.Kind, Severity: p.Severity, Subject: p.Subject, Text: p.Text, Remedy: p.Remedy},
	})
}

// read finds a condition bad if it has a problem, and good only if that is sure.
func (o *observer) read(kind logbook.Kind, subject string, sure bool, good string) {
	switch p, found := o.problems[logbook.Topic{Kind: kind, Subject: subject}]; {
	case found:
		o.bad(p)
	case sure:
		o.note(logbook.Good, kind, subject, good)
	default:
		o.note(logbook.Unsure, kind, subject, "")
	}
}

func (o *observer) found(p Problem) { o.problems[logbook.Topic{Kind: p.Kind, Subject: p.Subject}] = p }

func (o *observer) cluster(m *vldb.Map, survey *Survey, history logbook.History) {
	o.Complete, o.Settled, o.problems = true, survey.Status.Healthy, map[logbook.Topic]Problem{}
	for _, p := range slices.Backward(slices.Concat(survey.Status.Problems, survey.Status.Warnings, scheduleWarnings(m))) {
		o.found(p)
	}
	stopped := map[string]bool{}
	for e := range history.Events {
		if e.Kind == logbook.NodeStopped || e.Kind == logbook.NodeStarted {
			stopped[e.Subject] = e.Kind == logbook.NodeStopped
		}
	}
	for i, n := range survey.Status.Nodes {
		if n.State != vldb.Replaced.String() { // its name is its heir's
			o.node(&survey.Status.Nodes[i], stopped[n.Name])
		}
	}
	for _, a := range survey.Status.Floating {
		addr := a.Address.Addr().String()
		o.read(logbook.AddressUnserved, addr, a.Served, fmt.Sprintf("the floating address %s is served again, by %s", addr, a.Holder))
	}
	open := openQuotas(history)
	for i := range survey.Volumes {
		o.volume(&survey.Volumes[i])
		o.quotas(&survey.Volumes[i], open)
	}
	for _, s := range m.Schedules {
		view := scheduleView{ScheduleRule: s.ScheduleRule, Volumes: m.VolumeNames(s.Volumes)}
		o.read(logbook.ScheduleFailing, view.subject(), true, "schedule "+view.subject()+" takes snapshots again")
	}
	for _, j := range m.History {
		o.job(j)
	}
}

func (o *observer) node(n *NodeStatus, stopped bool) {
	if p, down := o.problems[logbook.Topic{Kind: logbook.NodeLost, Subject: n.Name}]; down && stopped {
		p.Severity, p.Text = logbook.Warning, "a node is down: "+n.Name+" was stopped"
		o.found(p)
	}
	if n.fullness() >= nearlyFull {
		o.found(n.spaceWarning())
	}
	_, hidden := o.problems[logbook.Topic{Kind: logbook.DatabaseFault, Subject: n.Name}] // a node has one problem at a time
	o.note(logbook.Unsure, logbook.QuorumLost, n.Name, "")                               // each node tells of its own
	o.read(logbook.NodeLost, n.Name, n.Up, n.Name+" is back")
	o.read(logbook.DatabaseFault, n.Name, n.Up, "the volume database on "+n.Name+" takes changes again")
	o.read(logbook.LogbookFault, n.Name, n.Up, n.Name+" writes the event log and the audit log again")
	o.read(logbook.CertificateExpiring, n.Name, n.Up, "the certificate of "+n.Name+" has been renewed")
	o.read(logbook.DiskFault, n.Name, n.Up && !hidden, "the disk of "+n.Name+" is in service again")
	o.read(logbook.DiskNearlyFull, n.Name, n.Up && n.fullness() < roomy, fmt.Sprintf("the disk of %s has room again: it is %d%% full", n.Name, n.fullness()))
}

// volume does not go by the problems of a Status, which are bounded, and leave out the copies on a node that is down.
func (o *observer) volume(v *VolumeSurvey) {
	online, fullness := v.State == vldb.Online, 0
	if v.Usage != nil {
		fullness = percent(v.Usage.Used, v.Size)
	}
	if fullness >= nearlyFull {
		o.found(v.spaceWarning())
	}
	if online {
		o.members(v)
	}
	o.read(logbook.VolumeUnavailable, v.Name, online, "all files of volume "+v.Name+" can be reached again")
	o.read(logbook.VolumeDegraded, v.Name, online, "all copies of volume "+v.Name+" are current again")
	o.read(logbook.VolumeNearlyFull, v.Name, v.Usage != nil && fullness < roomy, fmt.Sprintf("volume %s has room again: it is %d%% full", v.Name, fullness))
}

func (o *observer) members(v *VolumeSurvey) {
	var ill []CopyView
	copies := 0
	for i, member := range slices.Backward(v.Members) {
		var holders []string
		for _, c := range member.Copies {
			if copies, holders = copies+1, append(holders, c.Node); c.State != CopyCurrent {
				ill = append(ill, c)
			}
		}
		if slices.Sort(holders); member.Leader == "" {
			o.found(leaderless(v.Name, i, holders))
		}
	}
	if len(ill) == 0 {
		return
	}
	slices.SortFunc(ill, func(a, b CopyView) int {
		return cmp.Or(slices.Index(CopyStates, b.State)-slices.Index(CopyStates, a.State), strings.Compare(a.Node, b.Node))
	})
	var causes []string
	for _, c := range ill {
		causes = append(causes, fmt.Sprintf("%s on %s", c.State, c.Node))
	}
	o.found(Problem{
		Kind: logbook.VolumeDegraded, Severity: logbook.Warning, Subject: v.Name, Remedy: remedyForCopy(ill[0].State, ill[0].Node),
		Text: fmt.Sprintf("volume %s has %s of %d: %s",
			v.Name, plain.Count(copies-len(ill), "current copy", "current copies"), copies, strings.Join(slices.Compact(causes), ", ")),
	})
}

func (o *observer) job(j *vldb.Job) {
	switch {
	case j.State == vldb.Failed:
		o.Facts = append(o.Facts, logbook.Event{
			Time: timeOf(j.Ended), Kind: logbook.JobFailed, Severity: logbook.Warning, Subject: strconv.FormatUint(uint64(j.ID), 10),
			Text:   fmt.Sprintf("job %d (%s %s) failed: %s", j.ID, j.Kind, j.Subject, j.Error),
			Remedy: cmp.Or(remedies[j.Cause], fmt.Sprintf("remove the cause, and try again: `sheaf job show %d` tells more", j.ID)),
		})
	case j.State == vldb.Done && j.Kind == vldb.NodeDrain:
		o.Facts = append(o.Facts, logbook.Event{
			Time: timeOf(j.Ended), Kind: logbook.NodeRemoved, Severity: logbook.Info, Subject: j.Subject,
			Text: "the former " + j.Subject + " is no longer part of the cluster",
		})
	}
}
