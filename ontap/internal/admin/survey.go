package admin

import (
	"context"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// Survey is all that monitoring shows of the cluster.
type Survey struct {
	Status  *Status
	Volumes []VolumeSurvey // in order of id
}

// Health is how a volume's copies stand.
type Health string

// From the best to the worst.
const (
	Whole       Health = "ok"
	Degraded    Health = "degraded"    // a copy is not current
	Unavailable Health = "unavailable" // a member has no leader, or the volume is not online
)

// VolumeSurvey is a volume, measured.
type VolumeSurvey struct {
	*vldb.Volume
	Health  Health
	Usage   *UsageView // nil unless it could be measured
	Members []MemberView

	QuotaSurvey *QuotaSurvey // nil unless it has quotas, and they could be measured
}

// Survey asks every node, and measures every volume.
func (s *Service) Survey(ctx context.Context) *Survey {
	m := s.DB.Map()
	if s.Waiting != nil {
		return &Survey{Status: s.Status(ctx)}
	}
	reports := s.reports(ctx, m)
	survey := &Survey{Status: s.judge(m, reports)}
	for _, v := range m.Volumes {
		measure := s.surveyVolume
		if ctx.Err() != nil { // a node that stops does not wait for a thousand more
			measure = judgeVolume
		}
		survey.Volumes = append(survey.Volumes, measure(m, v, reports))
	}
	survey.warn(m)
	return survey
}

func (s *Service) surveyVolume(m *vldb.Map, v *vldb.Volume, reports map[cf.NodeID]*Report) VolumeSurvey {
	survey := judgeVolume(m, v, reports)
	var parts []cf.Usage // those that have a leader are measured even if others fail
	if usage, err := s.VOD.Usage(v.ID, &parts); err == nil {
		survey.Usage = &UsageView{Used: usage.Used, Free: usage.Free, Files: usage.Files}
		survey.QuotaSurvey = s.surveyQuotas(m, v)
	}
	for i := range min(len(parts), len(survey.Members)) {
		if parts[i] != (cf.Usage{}) {
			survey.Members[i].Used, survey.Members[i].Files = &parts[i].Used, &parts[i].Files
		}
	}
	return survey
}

// judgeVolume leaves a volume unmeasured.
func judgeVolume(m *vldb.Map, v *vldb.Volume, reports map[cf.NodeID]*Report) VolumeSurvey {
	survey := VolumeSurvey{Volume: v, Health: Whole, Members: make([]MemberView, len(v.Members))}
	for i := range v.Members {
		view := viewOfMember(m, &v.Members[i], reports)
		for _, c := range view.Copies {
			if c.State != CopyCurrent && survey.Health == Whole {
				survey.Health = Degraded
			}
		}
		if view.Leader == "" || v.State != vldb.Online {
			survey.Health = Unavailable
		}
		survey.Members[i] = view
	}
	return survey
}

func viewOfMember(m *vldb.Map, member *vldb.Member, reports map[cf.NodeID]*Report) (view MemberView) {
	leader, copies := judgeMember(member, reports)
	var newest uint64
	if leader != 0 {
		view.Leader, newest = m.NodeName(leader), reports[leader].Copies[member.ID].Applied
	}
	for _, c := range copies {
		held := CopyView{Node: m.NodeName(c.node), State: c.state}
		if r := reports[c.node]; r != nil {
			held.Applied = r.Copies[member.ID].Applied
			held.Lag = newest - min(newest, held.Applied)
		}
		view.Copies = append(view.Copies, held)
	}
	return view
}
