package admin

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// volumeView is a volume as administrators see it. Its keys are left out.
type volumeView struct {
	Name        string           `json:"name"`
	ID          cf.VolumeID      `json:"id"`
	State       vldb.VolumeState `json:"state"`
	Health      Health           `json:"health,omitempty"` // only in `volume list` and `volume show`
	Size        uint64           `json:"size_bytes"`
	Usage       *UsageView       `json:"usage"` // nil unless it could be measured
	Problem     string           `json:"problem,omitempty"`
	Stripes     int              `json:"stripes"`
	StripeWidth uint64           `json:"stripe_width_bytes"`
	Copies      int              `json:"copies"`
	Created     time.Time        `json:"created"`
	Exports     []value.Export   `json:"exports"`
	Labels      bool             `json:"labels"`
	Mount       string           `json:"mount"`
	Members     []MemberView     `json:"members,omitempty"` // only in `volume show`
	protectionView
}

// MemberView is one member of a volume.
type MemberView struct {
	Leader string     `json:"leader"`     // empty for none
	Used   *uint64    `json:"used_bytes"` // nil unless it could be measured
	Files  *uint64    `json:"files"`      // whose home it is, with the directories; nil likewise
	Copies []CopyView `json:"copies"`
}

// CopyView is one copy of a member.
type CopyView struct {
	Node    string    `json:"node"`
	State   CopyState `json:"state"`
	Applied uint64    `json:"applied"` // its place in the member's log
	Lag     uint64    `json:"lag"`     // the entries that the leader has applied and it has not; zero if either is down
}

// UsageView is what a volume holds.
type UsageView struct {
	Used  uint64 `json:"used_bytes"`
	Free  uint64 `json:"free_bytes"`
	Files uint64 `json:"files"`
}

func (s *Service) viewOf(v *vldb.Volume, at MountPoint) volumeView {
	rule := v.Rules[v.Epoch()]
	view := volumeView{
		Name: v.Name, ID: v.ID, State: v.State, Size: v.Size, Labels: v.Labels,
		Stripes: len(rule.Members), StripeWidth: rule.Width, Copies: len(v.Members[0].Copies),
		Created: time.Unix(0, int64(v.Created)).UTC().Truncate(time.Second),
		Exports: value.Exports(v.Exports), Mount: at.Command(v.Name), protectionView: protectionOf(s.DB.Map(), v),
	}
	if usage, err := s.VOD.Usage(v.ID, nil); err != nil {
		view.Problem = err.Error()
	} else {
		view.Usage = &UsageView{Used: usage.Used, Free: usage.Free, Files: usage.Files}
	}
	return view
}

func (s *Service) membersOf(ctx context.Context, v *vldb.Volume) ([]MemberView, Health) {
	m := s.DB.Map()
	survey := s.surveyVolume(m, v, s.reports(ctx, m))
	return survey.Members, survey.Health
}

func printMembers(w io.Writer, members []MemberView) {
	rows := [][]any{{"MEMBER", "LEADER", "USED", "FILES", "COPIES"}}
	for i, member := range members {
		used, files := "-", "-"
		if member.Used != nil {
			used, files = vldb.FormatSize(*member.Used), fmt.Sprint(*member.Files)
		}
		var copies []string
		for _, c := range member.Copies {
			if c.State != CopyCurrent {
				c.Node += " (" + string(c.State) + ")"
			}
			copies = append(copies, c.Node)
		}
		rows = append(rows, []any{i, cmp.Or(member.Leader, "-"), used, files, strings.Join(copies, ", ")})
	}
	printTable(w, rows)
}

func (u *UsageView) cells() (used, free, files string) {
	if u == nil {
		return "-", "-", "-"
	}
	return vldb.FormatSize(u.Used), vldb.FormatSize(u.Free), fmt.Sprint(u.Files)
}

func (v *volumeView) Print(w io.Writer) {
	used, free, files := v.Usage.cells()
	rows := [][]any{
		{"Name:", v.Name}, {"State:", v.State}, {"Health:", v.Health}, {"Size:", vldb.FormatSize(v.Size)},
		{"Used:", used}, {"Free:", free}, {"Files:", files},
		{"Stripes:", fmt.Sprintf("%d, %s wide", v.Stripes, vldb.FormatSize(v.StripeWidth))}, {"Copies:", v.Copies},
		{"Created:", v.Created.Format(time.RFC3339)}, {"Mount:", v.Mount},
	}
	if v.Labels {
		rows = append(rows, []any{"Labels:", "on"})
	}
	rows = append(rows, v.rows()...)
	if v.Problem != "" {
		rows = append(rows, []any{"Problem:", v.Problem})
	}
	printTable(w, rows)
	fmt.Fprintln(w)
	printMembers(w, v.Members)
	fmt.Fprintln(w)
	(&exportList{{Volume: v.Name, Rules: v.Exports}}).Print(w)
	if len(v.Schedules) > 0 {
		fmt.Fprintln(w)
		v.Schedules.Print(w)
	}
}

type volumeList []volumeView

func (l *volumeList) Print(w io.Writer) {
	if len(*l) == 0 {
		fmt.Fprintln(w, "There are no volumes. To make one: sheaf volume create NAME")
		return
	}
	rows := [][]any{{"NAME", "STATE", "SIZE", "USED", "FREE", "FILES", "STRIPES", "COPIES", "HEALTH"}}
	for _, v := range *l {
		used, free, files := v.Usage.cells()
		rows = append(rows, []any{v.Name, v.State, vldb.FormatSize(v.Size), used, free, files, v.Stripes, v.Copies, v.Health})
	}
	printTable(w, rows)
	for _, v := range *l {
		if v.Problem != "" {
			fmt.Fprintln(w, "Problem:", plain.Line(v.Problem))
		}
	}
}
