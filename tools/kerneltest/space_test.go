package kerneltest

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sheafnas/sheaf/tools/testbed"
)

var files = flag.Int("files", 30_000, "how many files TestMemory creates and deletes in each round")

// fillAndFree fills vol0, which has to hold from least to most MiB, crashes the
// server while it is full, and finds the space again after a delete.
func (s *scene) fillAndFree(least, most int) {
	s.t.Helper()
	s.mount("")
	s.run(fmt.Sprintf(`
		least=%d most=%d
		mkdir dir
		echo kept >dir/small
		held=$(guest fill big $least $most)
		refused 'No space left' dd if=/dev/urandom of=dir/small bs=1M count=8 seek=1 conv=notrunc,fsync
		pause
		forget
		same "$(head -n 1 dir/small)" kept
		rm -r dir big
		guest await-free $((held * 95 / 100))
		guest fill again $((held * 95 / 100)) $most
		truncate -s 0 again
		guest await-free $((held * 95 / 100))
	`, least, most), s.crash)
}

func TestFullVolume(t *testing.T) {
	everyVersion(t, onOne(nfs40), func(t *testing.T, on cell) {
		on.serving(t, config{volumes: vol0("64MiB")}).fillAndFree(56, 64)
	})
}

// servingOnDisk has an aggregate that cannot grow, and returns its path.
func (on cell) servingOnDisk(t *testing.T, size int64) (*scene, string) {
	t.Helper()
	s := prepared(t, config{node: ", disks: [disk]"}).speaking(on.version)
	disk, err := os.Create(filepath.Join(s.node.Dir, "disk"))
	s.must(err)
	defer disk.Close()
	s.must(unix.Fallocate(int(disk.Fd()), 0, 0, size))
	s.start()
	return s, disk.Name()
}

func TestFullAggregate(t *testing.T) {
	everyVersion(t, onOne(nfs3), func(t *testing.T, on cell) {
		const size = 256 << 20
		s, disk := on.servingOnDisk(t, size)
		s.fillAndFree(128, 256)
		info, err := os.Stat(disk)
		s.must(err)
		if info.Size() != size {
			t.Errorf("the disk now has %d bytes, want %d", info.Size(), size)
		}
	})
}

func TestMemoryLevelsOff(t *testing.T) {
	if testbed.RaceDetector() {
		t.Skip("the race detector multiplies the server's memory")
	}
	const limit = (32 + 256) << 20
	s := serving(t, config{node: ", cache: 32MiB"})
	for round := 1; round <= 5; round++ {
		_, err := bed.RunLoad(testbed.Load{Host: s.host, MiB: 16, Files: *files, Seconds: 0.05})
		s.must(err)
		s.check()
		peak, err := s.node.PeakRSS()
		s.must(err)
		t.Logf("after round %d of %d files, the peak is %d MiB", round, *files, peak>>20)
		if peak > limit {
			t.Fatalf("the server has used %d MiB, want at most %d", peak>>20, limit>>20)
		}
	}
}
