package config

import (
	"go.yaml.in/yaml/v3"
)

// Metrics is the settings of measuring. The zero value measures everything.
type Metrics struct {
	NoRequests bool `json:"no_requests"` // neither their histograms nor `top`
}

func (r *reader) metrics(n *yaml.Node, s *Metrics) {
	r.settings(n, "metrics", map[string]setting{"requests": r.turnedOff(&s.NoRequests)})
}

func (s Metrics) yaml() string {
	if s.NoRequests {
		return "metrics: {requests: false}\n"
	}
	return ""
}
