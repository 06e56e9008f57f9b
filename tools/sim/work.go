package sim

import (
	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/traffic"
)

// Sent returns what a node has sent since its start, calls and replies too: for some services, or for all.
func (l *Life) Sent(services ...cf.Service) (sum traffic.Count) {
	if len(services) == 0 {
		for s := cf.Service(1); s.Valid(); s++ {
			services = append(services, s)
		}
	}
	for _, s := range services {
		sent, _ := l.Traffic.Of(s)
		sum.Messages, sum.Bytes = sum.Messages+sent.Messages, sum.Bytes+sent.Bytes
	}
	return sum
}
