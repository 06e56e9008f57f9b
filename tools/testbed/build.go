package testbed

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
)

// RaceDetector reports whether sheaf is built with the race detector, which
// multiplies its memory.
func RaceDetector() bool { return os.Getenv("SHEAF_TEST_RACE") != "" }

// build runs outside the private network, where Go can still fetch modules.
func (b *Bed) build() error {
	for _, cmd := range []*exec.Cmd{
		b.goBuild("sheaf", "./ontap/cmd/sheaf", RaceDetector()),
		b.goBuild("guest", "./tools/guest", false),
		exec.Command("cc", "-O2", "-o", b.program("nfsload"), "tools/nfsload/nfsload.c", "-lnfs"),
	} {
		cmd.Dir = b.Module
		if _, err := output(cmd); err != nil {
			return err
		}
	}
	return nil
}

func (b *Bed) goBuild(name, pkg string, race bool) *exec.Cmd {
	cmd := exec.Command("go", "build", "-trimpath", "-race="+strconv.FormatBool(race), "-o", b.program(name), pkg)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if race {
		cmd.Env = append(cmd.Env, "CGO_ENABLED=1")
	}
	return cmd
}

func (b *Bed) program(name string) string { return filepath.Join(b.Programs, name) }
