package provision

import (
	"fmt"
	"strings"

	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// Difference is what lies between a file and the cluster.
type Difference struct {
	Changes []Change `json:"changes"` // in the order in which they are made
	Notes   []string `json:"notes"`   // of what differs, and is left alone
}

// Action is the kind of a Change.
type Action string

// The actions.
const (
	Add    Action = "add"
	Alter  Action = "change"
	Remove Action = "remove"
)

// Change is one step towards a file. Its values have a line for each item of a list.
type Change struct {
	Action  Action   `json:"action"`
	Subject string   `json:"subject"`
	From    []string `json:"from"`
	To      []string `json:"to"`
	Remark  string   `json:"remark,omitempty"`
	// DeletesSnapshots is set where the command that does the same would ask first.
	DeletesSnapshots bool   `json:"deletes_snapshots"`
	Origin           string `json:"at,omitempty"` // FILE:LINE, or a key

	command, arguments string // that would do the same, for the audit log
}

func (c Change) String() string {
	text := fmt.Sprintf("%s %s", c.Action, c.Subject)
	switch from, to := strings.Join(c.From, "; "), strings.Join(c.To, "; "); c.Action {
	case Alter:
		text += fmt.Sprintf(" from %s to %s", from, to)
	case Add, Remove:
		text += ": " + from + to
	}
	if c.Remark != "" {
		text += " (" + c.Remark + ")"
	}
	return text
}

// between returns the change from one value to another, of which either may be empty.
func between(command, names, subject string, from, to []string) Change {
	c := Change{Action: Alter, Subject: subject, From: append([]string{}, from...), To: append([]string{}, to...)}
	c.command, c.arguments = command, strings.TrimSpace(names+" "+strings.Join(to, "; "))
	if len(from) == 0 {
		c.Action = Add
	} else if len(to) == 0 {
		c.Action = Remove
	}
	return c
}

func describeExports(rules []vldb.ExportRule) (lines []string) {
	for _, r := range value.Exports(rules) {
		lines = append(lines, fmt.Sprintf("%s: %s", r.Clients, r.Terms()))
	}
	return lines
}

func describeAutodelete(a *vldb.Autodelete) []string {
	if a == nil {
		return nil
	}
	line := fmt.Sprintf("below %s, keep %d", value.Threshold(a.Below), a.Keep)
	if a.Manual {
		line += ", manual snapshots too"
	}
	return []string{line}
}

func describeRule(r vldb.ScheduleRule) []string {
	return []string{fmt.Sprintf("keep %d, at %s in %s", r.Keep, r.Cron, r.Zone)}
}
