package admin

import "github.com/sheafnas/sheaf/ontap/internal/logbook"

// Problem is something that is wrong now, and what to do about it.
type Problem struct {
	Kind     logbook.Kind     `json:"kind"`
	Severity logbook.Severity `json:"severity"`
	Subject  string           `json:"subject,omitempty"` // the name of a node or a volume, or an address
	Text     string           `json:"text"`
	Remedy   string           `json:"remedy"`
}
