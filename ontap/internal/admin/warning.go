package admin

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/ontap/internal/access"
	"github.com/sheafnas/sheaf/ontap/internal/logbook"
	"github.com/sheafnas/sheaf/vldb"
)

// nearlyFull is the percentage of a volume or a disk from which it gets a warning.
const nearlyFull = 90

// percent rounds down, so only what is full has 100.
func percent(part, whole uint64) int {
	if whole == 0 {
		return 0
	}
	return int(100 * float64(min(part, whole)) / float64(whole))
}

// warn adds what needs attention before it becomes a problem.
func (s *Survey) warn(m *vldb.Map) {
	var warnings []Problem
	var versions []string
	for _, n := range s.Status.Nodes {
		if n.fullness() >= nearlyFull {
			warnings = append(warnings, n.spaceWarning())
		}
		if n.Up && !slices.Contains(versions, n.Version) {
			versions = append(versions, n.Version)
		}
	}
	if len(versions) > 1 {
		warnings = append(warnings, Problem{
			Kind: logbook.VersionsDiffer, Severity: logbook.Info, Text: "the nodes run different releases: " + strings.Join(versions, ", "),
			Remedy: "finish the upgrade, one node at a time: `sheaf node list` shows each one's version",
		})
	}
	for _, v := range s.Volumes {
		if v.Usage != nil && percent(v.Usage.Used, v.Size) >= nearlyFull {
			warnings = append(warnings, v.spaceWarning())
		}
	}
	warnings = append(warnings, scheduleWarnings(m)...)
	warnings = append(s.Status.Warnings, warnings...)
	s.Status.Warnings = warnings[:min(len(warnings), maxProblems)]
}

// fullness is the percentage of the disk that cannot be written to.
func (n *NodeStatus) fullness() int { return percent(n.Size-min(n.Free, n.Size), n.Size) }

func (n *NodeStatus) spaceWarning() Problem {
	return Problem{
		Kind: logbook.DiskNearlyFull, Severity: logbook.Warning, Subject: n.Name,
		Text: fmt.Sprintf("the disk of %s is %d%% full, and has %s free", n.Name, n.fullness(), vldb.FormatSize(n.Free)),
		Remedy: "delete files, volumes or snapshots (`sheaf snapshot list VOLUME` shows what each frees), " +
			"or let old snapshots go by themselves with `sheaf volume autodelete`",
	}
}

func (v *VolumeSurvey) spaceWarning() Problem {
	return Problem{
		Kind: logbook.VolumeNearlyFull, Severity: logbook.Warning, Subject: v.Name,
		Text: fmt.Sprintf("volume %s is %d%% full: it holds %s of %s", v.Name, percent(v.Usage.Used, v.Size),
			vldb.FormatSize(v.Usage.Used), vldb.FormatSize(v.Size)),
		Remedy: fmt.Sprintf("delete files, or grow it with `sheaf volume resize %s SIZE`", v.Name),
	}
}

func logbookWarning(node, fault string) Problem {
	return Problem{
		Kind: logbook.LogbookFault, Severity: logbook.Warning, Subject: node,
		Text:   node + " cannot write the event log and the audit log, so it takes only commands that delete or remove: " + fault,
		Remedy: "make room in the data folder of " + node + ", or repair its file system; nothing is lost while it runs or another node is up",
	}
}

func certificateWarning(node string, expires, now time.Time) (warning Problem, due bool) {
	text := fmt.Sprintf("the HTTPS certificate of %s expires at %s, and then browsers refuse it", node, formatTime(expires))
	if now.After(expires) {
		text = fmt.Sprintf("the HTTPS certificate of %s expired at %s, so browsers refuse it", node, formatTime(expires))
	}
	return Problem{
		Kind: logbook.CertificateExpiring, Severity: logbook.Warning, Subject: node, Text: text,
		Remedy: "renew the files that `admin` names in the node's configuration; it takes them up without a restart",
	}, !expires.IsZero() && expires.Sub(now) <= access.RenewalNotice
}

func scheduleWarnings(m *vldb.Map) (warnings []Problem) {
	for _, s := range m.Schedules {
		if view := viewOfSchedule(m, s); view.Problem != "" {
			warnings = append(warnings, Problem{
				Kind: logbook.ScheduleFailing, Severity: logbook.Warning, Subject: view.subject(),
				Text:   "schedule " + view.subject() + " takes no snapshots: " + view.Problem,
				Remedy: "remove the cause, and the next run clears this: `sheaf job list` shows the runs, and `sheaf schedule list` the next",
			})
		}
	}
	return warnings
}
