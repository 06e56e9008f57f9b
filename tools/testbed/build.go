package testbed

import (
	"os"
	"os/exec"
	"path/filepath"
)

// RaceDetector reports whether sheaf is built with the race detector, which
// multiplies its memory.
func RaceDetector() bool { return os.Getenv("SHEAF_TEST_RACE") != "" }

// build runs outside the private network, where Go can still fetch modules.
func (b *Bed) build() error {
	sheaf := b.goBuild("sheaf", "./ontap/cmd/sheaf", "CGO_ENABLED=0")
	if RaceDetector() {
		sheaf = b.goBuild("sheaf", "./ontap/cmd/sheaf", "CGO_ENABLED=1", "GOFLAGS=-race")
	}
	for _, cmd := range []*exec.Cmd{
		sheaf,
		b.goBuild("guest", "./tools/guest", "CGO_ENABLED=0"),
		exec.Command("cc", "-O2", "-o", b.program("nfsload"), "tools/nfsload/nfsload.c", "-lnfs"),
	} {
		cmd.Dir = b.Module
		if _, err := output(cmd); err != nil {
			return err
		}
	}
	return nil
}

func (b *Bed) goBuild(name, pkg string, env ...string) *exec.Cmd {
	cmd := exec.Command("go", "build", "-trimpath", "-o", b.program(name), pkg)
	cmd.Env = append(os.Environ(), env...)
	return cmd
}

func (b *Bed) program(name string) string { return filepath.Join(b.Programs, name) }
