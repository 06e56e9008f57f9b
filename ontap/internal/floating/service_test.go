package floating

import (
	"bytes"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

func TestFileSurvivesARestartAndDamage(t *testing.T) {
	var log bytes.Buffer
	config := Config{
		Self: 1, DB: fixedDB{new(vldb.Map)}, Leader: func() (cf.NodeID, bool) { return 1, true },
		File: t.TempDir() + "/clients.json", Sched: sched.System{}, Log: slog.New(slog.NewTextHandler(&log, nil)),
	}
	restart := func(use func(*Service)) []connection {
		s, err := Start(config)
		if err != nil {
			t.Fatal(err)
		}
		if use(s); s.Close() != nil {
			t.Error("it did not close")
		}
		return s.machine.book.all()
	}
	if err := os.WriteFile(config.File, []byte(`[{"addr":`), 0o600); err != nil {
		t.Fatal(err)
	}
	want := []connection{{netip.MustParseAddr("2001:2::51"), netip.MustParseAddrPort("[2001:2::101]:700")}}
	restart(func(s *Service) {
		s.receive(2, cf.Message{Head: []byte("no JSON")})
		s.deliver(2, &message{Report: &report{Connections: want}})
		eventually(t, "the file", func() bool { list, _ := loadConnections(config.File); return len(list) > 0 })
	})
	if got := restart(func(*Service) {}); !slices.Equal(got, want) || strings.Count(log.String(), "cannot read the list") != 1 {
		t.Errorf("it remembers %v, and logged %s", got, &log)
	}
}

type fixedDB struct{ vldb.Source }

func (fixedDB) Commit(vldb.Command) (*vldb.Map, error) { return nil, cf.ErrUnavailable }
