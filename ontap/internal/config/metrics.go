package config

import (
	"go.yaml.in/yaml/v3"

	"github.com/sheafnas/sheaf/ontap/internal/value"
)

// Metrics is the settings of measuring. The zero value measures everything.
type Metrics struct {
	NoRequests bool `json:"no_requests"` // neither their histograms nor `top`
}

func (r *reader) metrics(n *yaml.Node, s *Metrics) {
	r.settings(n, "metrics", map[string]setting{
		"requests": r.scalar(func(text string) error {
			on, err := value.ParseBool(text)
			s.NoRequests = !on
			return err
		}),
	})
}

func (s Metrics) yaml() string {
	if s.NoRequests {
		return "metrics: {requests: false}\n"
	}
	return ""
}
