package node

import (
	"slices"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/vldb"
)

func TestOnlyACalmClusterIsSurveyedSeldom(t *testing.T) {
	withVolumes := func(n int) scene {
		volumes := slices.Repeat([]*vldb.Volume{{Members: make([]vldb.Member, 3)}}, n)
		return scene{known: &vldb.Map{Volumes: volumes}, othersUp: 2, quorum: true, leads: true}
	}
	began := time.Unix(1, 0)
	for volumes, rest := range map[int]time.Duration{1: 1150 * time.Millisecond, 100: 16 * time.Second, 1024: maxCalm} {
		s := withVolumes(volumes)
		if l := (lookout{s, began, true}); l.due(began.Add(rest-1), s) || !l.due(began.Add(rest), s) {
			t.Errorf("%d volumes should be surveyed after %v", volumes, rest)
		}
	}
	for news, stir := range map[string]func(*lookout, *scene){
		"a change":       func(_ *lookout, s *scene) { s.known = new(*s.known) },
		"a lost node":    func(_ *lookout, s *scene) { s.othersUp-- },
		"a lost quorum":  func(_ *lookout, s *scene) { s.quorum = false },
		"an election":    func(l *lookout, _ *scene) { l.last.leads = false },
		"an open matter": func(l *lookout, _ *scene) { l.settled = false },
	} {
		s := withVolumes(100)
		l := lookout{s, began, true}
		if stir(&l, &s); !l.due(began, s) {
			t.Errorf("%s is not looked into at once", news)
		}
	}
}
