// Package logbook keeps what has happened to the cluster, and who has changed what.
package logbook

import "time"

// Kind names a kind of problem or event. Programs may rely on these words.
type Kind string

// The kinds that have an SNMP trap.
const (
	NodeLost         Kind = "node_lost"
	VolumeDegraded   Kind = "volume_degraded"
	VolumeNearlyFull Kind = "volume_nearly_full"
	JobFailed        Kind = "job_failed"
)

// Severity says how soon somebody has to act.
type Severity string

// The severities.
const (
	Info     Severity = "info"
	Warning  Severity = "warning"
	Critical Severity = "critical"
)

// Event is one thing that has happened.
type Event struct {
	ID       string    `json:"id"`
	Time     time.Time `json:"time"`
	Node     string    `json:"node"` // that saw it
	Kind     Kind      `json:"kind"`
	Severity Severity  `json:"severity"`
	// Cleared marks the end of the condition that an earlier event of this Kind and Subject began.
	Cleared bool   `json:"cleared,omitempty"`
	Subject string `json:"subject,omitempty"` // the name of a node or a volume, an address, or the id of a job
	Text    string `json:"text"`
	Remedy  string `json:"remedy,omitempty"`
}
