package admin

import (
	"testing"

	"github.com/sheafnas/sheaf/vldb"
)

func TestTheStateOfAClient(t *testing.T) {
	settled, returned := vldb.Client{Turn: 1, Settled: 1}, vldb.Client{Turn: 2, Settled: 1}
	host := settled
	host.Protocol = vldb.NLM
	for _, c := range []struct {
		record vldb.Client
		served *ServedClient
		silent bool
		want   string
	}{
		{host, nil, false, "active"},
		{settled, &ServedClient{}, false, "active"},
		{settled, &ServedClient{Expired: true}, false, "expired"},
		{returned, &ServedClient{}, false, "reclaiming"},
		{returned, nil, false, "displaced"},
		{settled, nil, true, "unknown"},
		{vldb.Client{Lapsed: true}, nil, true, "lapsed"},
	} {
		if got := stateOf(&c.record, c.served, c.silent); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}
