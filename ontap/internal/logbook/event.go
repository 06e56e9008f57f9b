package logbook

import "time"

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

func (e Event) line() string { return e.ID }

// Topic is what an event is about.
type Topic struct {
	Kind    Kind
	Subject string
}

// Topic returns what the event has in common with the one that clears it.
func (e *Event) Topic() Topic { return Topic{e.Kind, e.Subject} }
