package admin

import (
	"slices"
	"testing"

	"github.com/sheafnas/sheaf/ontap/internal/logbook"
	"github.com/sheafnas/sheaf/vldb"
)

func TestReadingsOfASurvey(t *testing.T) {
	problem := func(kind logbook.Kind) func(*Survey) {
		return func(s *Survey) { s.Status.Problems = []Problem{{Kind: kind, Subject: "n1"}} }
	}
	used := func(percent uint64) func(*Survey) {
		return func(s *Survey) { s.Volumes[0].Usage.Used, s.Status.Nodes[0].Free = percent, 100-percent }
	}
	down := func(s *Survey) { s.Status.Nodes[0] = NodeStatus{Name: "n1"} }
	for i, test := range []struct {
		spoil func(*Survey)
		kind  logbook.Kind
		want  logbook.State
	}{
		{used(84), logbook.VolumeNearlyFull, logbook.Good},
		{used(85), logbook.VolumeNearlyFull, logbook.Unsure},
		{used(90), logbook.VolumeNearlyFull, logbook.Bad},
		{func(s *Survey) { s.Volumes[0].Usage = nil }, logbook.VolumeNearlyFull, logbook.Unsure},
		{used(84), logbook.DiskNearlyFull, logbook.Good},
		{used(89), logbook.DiskNearlyFull, logbook.Unsure},
		{used(90), logbook.DiskNearlyFull, logbook.Bad},
		{down, logbook.DiskNearlyFull, logbook.Unsure},
		{down, logbook.DiskFault, logbook.Unsure},
		{down, logbook.NodeLost, logbook.Unsure}, // it is only starting, or the status would have a problem
		{problem(logbook.NodeLost), logbook.NodeLost, logbook.Bad},
		{problem(logbook.DiskFault), logbook.DiskFault, logbook.Bad},
		{problem(logbook.DatabaseFault), logbook.DiskFault, logbook.Unsure},
		{func(s *Survey) { s.Status.Warnings = []Problem{logbookWarning("n1", "full")} }, logbook.LogbookFault, logbook.Bad},
		{used(0), logbook.QuorumLost, logbook.Unsure},
		{func(s *Survey) { s.Volumes[0].Members[0].Copies[0].State = CopyDown }, logbook.VolumeDegraded, logbook.Bad},
		{func(s *Survey) { s.Volumes[0].Members[0].Leader = "" }, logbook.VolumeUnavailable, logbook.Bad},
		{func(s *Survey) { s.Volumes[0].Members[0].Leader, s.Volumes[0].State = "", vldb.Creating }, logbook.VolumeUnavailable, logbook.Unsure},
	} {
		survey := &Survey{
			Status: &Status{Nodes: []NodeStatus{{Name: "n1", Up: true, Size: 100, Free: 100}}},
			Volumes: []VolumeSurvey{{
				Volume: &vldb.Volume{Name: "v", Size: 100, State: vldb.Online}, Usage: new(UsageView),
				Members: []MemberView{{Leader: "n1", Copies: []CopyView{{Node: "n1", State: CopyCurrent}}}},
			}},
		}
		test.spoil(survey)
		var o observer
		o.cluster(new(vldb.Map), survey, logbookIn(t.TempDir()).History())
		if got := o.Readings[slices.IndexFunc(o.Readings, func(r logbook.Reading) bool { return r.Kind == test.kind })]; got.State != test.want {
			t.Errorf("case %d: got %+v, want the state %d", i, got, test.want)
		}
	}
}
