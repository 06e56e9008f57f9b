package config

import "testing"

func TestFairQueueingIsOnUnlessTurnedOff(t *testing.T) {
	for text, off := range map[string]bool{"cluster: a": false, "fair_queueing: true": false, "fair_queueing: false": true} {
		c, err := Parse("a.yaml", []byte(text))
		if err == nil {
			c, err = Parse("b.yaml", []byte(new(c.Summary()).YAML()))
		}
		if err != nil || c.NoFairQueueing != off {
			t.Errorf("%s: got %+v, %v", text, c, err)
		}
	}
}
