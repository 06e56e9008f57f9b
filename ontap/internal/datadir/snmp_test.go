package datadir

import (
	"os"
	"strings"
	"testing"
)

func TestTheSNMPEngineCountsItsBootsUnderOneID(t *testing.T) {
	d, err := Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer d.Close()
	for i, id := range []string{"first", "second", "third"} {
		if got, err := d.BootSNMPEngine([]byte(id)); err != nil || string(got.ID) != "first" || int(got.Boots) != i+1 {
			t.Errorf("start %d: got %+v, %v", i+1, got, err)
		}
	}
	for _, damaged := range []string{"", "{", `{"boots": 3}`, `{"id": "Zmlyc3Q="}`, `{"id": "Zmlyc3Q=", "boots": 2147483646}`} {
		if err := os.WriteFile(d.file(snmpName), []byte(damaged), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := d.BootSNMPEngine([]byte("other")); err == nil || !strings.Contains(err.Error(), "remove it") {
			t.Errorf("%q: got %+v, %v", damaged, got, err)
		}
	}
}
