package appliancetest

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// `make installs` goes on from here, with the packages and a real systemd.
func TestInstallationHasWhatItsManualLists(t *testing.T) {
	t.Parallel()
	need(t, testbed.Needs{"man-db": "man"})
	quietly := func(program string, args ...string) string {
		t.Helper()
		var complaints bytes.Buffer
		cmd := exec.CommandContext(t.Context(), program, args...)
		cmd.Stderr, cmd.Env = &complaints, append(os.Environ(), "MANWIDTH=200", "LC_ALL=C.UTF-8")
		printed, err := cmd.Output()
		if err != nil || complaints.Len() > 0 {
			t.Fatalf("%s: %v\n%s", cmd, err, &complaints)
		}
		return string(printed)
	}
	destination := t.TempDir()
	quietly(filepath.Join(bed.Module, "packaging/stage"), filepath.Join(bed.Programs, "sheaf"), "/opt/nas", destination)
	top := filepath.Join(destination, "opt/nas")

	manual, err := os.ReadFile(filepath.Join(top, "share/doc/sheaf/docs/install.md"))
	must(t, err)
	listed := regexp.MustCompile("`((?:bin|lib|share)/[^`]+)`").FindAllSubmatch(manual, -1)
	if len(listed) == 0 {
		t.Error("install.md lists no files")
	}
	for _, path := range listed {
		if info, err := os.Stat(filepath.Join(top, string(path[1]))); err != nil || info.Size() == 0 {
			t.Errorf("%s is missing or empty: %v", path[1], err)
		}
	}

	unit, err := os.ReadFile(filepath.Join(top, "lib/systemd/system/sheaf.service"))
	must(t, err)
	if !bytes.Contains(unit, []byte("\nExecStart=/opt/nas/bin/sheaf serve ")) {
		t.Errorf("the service does not start the installed program:\n%s", unit)
	}

	page := quietly("man", "--warnings", "--local-file", filepath.Join(top, "share/man/man1/sheaf.1.gz"))
	for _, want := range []string{"sheaf serve", "sheaf volume create NAME", "--stripes", "sheaf shell", "sheaf support bundle", "/var/lib/sheaf"} {
		if !strings.Contains(page, want) {
			t.Errorf("the man page lacks %q", want)
		}
	}
}
