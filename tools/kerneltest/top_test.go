package kerneltest

import (
	"fmt"
	"slices"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

func TestTopAndMetricsShowTheKernelsCalls(t *testing.T) {
	s := serving(t, config{})
	s.node.Address = s.host // for its metrics
	client := s.booted().Address
	top, err := s.node.StartTop("--interval", "200ms", "--by", "bytes")
	s.must(err)
	for i, version := range []testbed.Version{nfs3, nfs41} {
		s.speaking(version).mount("")
		protocol, path := "nfs"+string(version), fmt.Sprintf("/dir %s/hot", version)
		shown := func() {
			s.must(top.Await(func(f *testbed.TopFrame) bool {
				return len(f.Files) > 0 && f.Files[0].Path == path && f.Files[0].Volume == "vol0" && f.Files[0].Read > 0 &&
					f.Clients[0].Name == client && f.Volumes[0].Name == "vol0" && f.Total.Mean > 0 &&
					slices.ContainsFunc(f.Operations, func(row testbed.TopRow) bool { return row.Name == protocol+" READ" })
			}))
		}
		// The kernel counts its calls too, and the server has to agree.
		s.run(`
			mkdir "dir $VERS"; cd "dir $VERS"
			dd if=/dev/zero of=hot bs=64K count=5 oflag=direct status=none
			touch /tmp/reading
			while [ -e /tmp/reading ]; do dd if=hot of=/dev/null bs=64K count=5 iflag=direct status=none; done &
			pause
			rm /tmp/reading; wait
			counted() {
				exec 3<>/dev/tcp/$HOST/9420
				printf 'GET /metrics HTTP/1.0\r\n\r\n' >&3
				awk -v series="sheaf_nfs_request_duration_seconds_count{operation=\"$1\",protocol=\"nfs$VERS\",volume=\"vol0\"}" '$1 == series {print $2}' <&3
			}
			same "$(counted WRITE) $(calls /mnt WRITE)" "5 5"
			same "$(counted READ)" "$(calls /mnt READ)"
			cd /; umount /mnt
		`, shown)
		s.workdir = "/tmp"
		if written, err := s.node.Metric(`sheaf_nfs_bytes_total{direction="write",volume="vol0"}`); err != nil || written != float64((i+1)*5*64<<10) {
			t.Errorf("after %s, %.0f bytes are counted as written: %v", protocol, written, err)
		}
	}
	s.must(top.Stop())
}
