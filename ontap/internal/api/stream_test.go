package api

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/vldb"
)

func TestAStreamThatEndsBadlyIsAnError(t *testing.T) {
	const part = `{"part":{"id":1}}` + "\n"
	cut := func(text string) io.Reader {
		return io.MultiReader(strings.NewReader(text), iotest.ErrReader(io.ErrUnexpectedEOF))
	}
	for _, test := range []struct {
		body io.Reader
		want string
	}{
		{strings.NewReader(part + `{"error":{"code":"failed","message":"it broke"}}` + "\n" + part), "it broke"},
		{cut(part), "lost the server"},
		{cut(part + part[:9]), "lost the server"},
	} {
		parts := 0
		err := Client{}.readStream(admin.Named("job watch"), test.body, func(admin.Result) error { parts++; return nil })
		if parts != 1 || err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("got %d parts and %v, want one and %q", parts, err, test.want)
		}
	}
}

func TestTheLongestListOfSnapshotsArrives(t *testing.T) {
	s := service(func(m *vldb.Map, _ reports) {
		for i := range vldb.MaxSnapshots {
			m.Volumes[0].Snapshots = append(m.Volumes[0].Snapshots, &vldb.Snapshot{
				ID: cf.SnapshotID(i + 1), Name: fmt.Sprintf("%0*d", vldb.MaxName, i), Time: 1, LockedUntil: 1 << 62, Schedule: "hourly",
			})
		}
	})
	client := Client{Socket: filepath.Join(t.TempDir(), "s")}
	l, err := net.Listen("unix", client.Socket)
	if err != nil {
		t.Fatal(err)
	}
	server := &http.Server{Handler: asAdmin(s)}
	defer server.Close()
	go func() { _ = server.Serve(l) }()

	var text strings.Builder
	err = client.Run(t.Context(), admin.Named("snapshot list"), map[string]any{"volume": "v", "quick": true}, func(r admin.Result) error {
		r.Print(&text)
		return nil
	})
	if rows := strings.Count(text.String(), "hourly\n"); err != nil || rows != vldb.MaxSnapshots {
		t.Errorf("got %d rows, and %v", rows, err)
	}
}
