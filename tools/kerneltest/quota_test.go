package kerneltest

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// quotaHelpers read what the kernel's client and quota(1) say.
const quotaHelpers = `
THIRD=/run/third
# figures MOUNT OPTION... prints blocks, soft, hard and grace, and the same of files.
figures() { quota -v -w -p --show-mntpoint --hide-device --filesystem="$1" "${@:2}" | awk -v mount="$1" '$1 == mount {$1 = ""; print}' | tr -d '*' | xargs; }
taken() { find "$@" -printf '%b\n' | awk '{sum += 512 * $1} END {print sum + 0, NR}'; }
# fill UID FILE N adds N times 64 KiB, past the cache.
fill() { as "$1" dd if=/dev/zero of="$2" bs=64K count="$3" seek="$(stat --cached=never -c %s "$2" 2>/dev/null || echo 0)" oflag=direct,seek_bytes conv=notrunc status=none; }
export -f figures
`

// usage returns the bytes and files in the first row of a report.
func (s *scene) usage(report string) string {
	s.t.Helper()
	out, err := s.node.Sheaf(strings.Fields("quota report --json " + report)...)
	s.must(err)
	var got struct {
		Counted bool
		Rows    []struct{ Bytes, Files struct{ Used uint64 } }
	}
	if s.must(json.Unmarshal([]byte(out), &got)); !got.Counted {
		return "not counted"
	}
	return fmt.Sprint(got.Rows[0].Bytes.Used, got.Rows[0].Files.Used)
}

// recount compares the reports of a volume with what find sees on a mount, and with the members' own recount.
func (s *scene) recount(volume string) {
	s.t.Helper()
	s.must(testbed.Eventually(func() error {
		if out, err := s.node.Sheaf("quota", "report", volume); err != nil || strings.Contains(out, "being ") {
			return fmt.Errorf("the report is not final: %w\n%s", err, out)
		}
		return nil
	}))
	s.run(quotaHelpers + fmt.Sprintf(`
		forget
		mkdir -p /tmp/counted
		mount -t nfs -o vers=3,nosharecache $HOST:/%s /tmp/counted
		same "$(taken /tmp/counted -uid 1000)" "%s"
		same "$(taken /tmp/counted/project)" "%s"
		umount /tmp/counted
	`, volume, s.usage(volume+" --user 1000"), s.usage(volume+" --tree project")))
	s.must(s.node.Check(volume))
}

func TestClusterQuotas(t *testing.T) {
	everyVersion(t, onThree(nfs42), func(t *testing.T, on cell) {
		s := on.clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Volumes: narrow})
		s.mount("")
		s.mountAgain()
		s.run(quotaHelpers + fmt.Sprintf(`mkdir -p $THIRD; mount -t nfs -o vers=3,nosharecache %s:/vol0 $THIRD`, s.cluster.Nodes[2].Address))

		s.part("writers on three nodes stop at the hard limit", quotaHelpers+`
			mkdir -m 777 a b c project project/old
			head -c 1016K /dev/zero >project/old/file # 1 MiB with its directories: Linux rounds df to that
			pause
			for file in /mnt/a/f $OTHER/b/f $THIRD/c/f; do
				refused "Disk quota exceeded" fill 1000 $file 1000 &
				writers+=($!)
			done
			for writer in "${writers[@]}"; do wait $writer; done
			forget
			same "$(taken . -uid 1000)" "$((6 << 20)) 3"
			refused "Disk quota exceeded" as 1000 touch a/fourth
			fill 1001 a/another 1
		`, s.commands("snapshot create vol0 early", "quota set vol0 --user 1000 --hard 6M --hard-files 3", "quota set vol0 --group 1000 --hard 5T"))

		s.part("quota", quotaHelpers+`
			for mount in /mnt $THIRD; do same "$(as 1000 bash -c "figures $mount")" "6144 0 6144 0 3 0 3 0"; done
			same "$(figures /mnt -u 1000)" "6144 0 6144 0 3 0 3 0"
			same "$(figures /mnt -g 1000)" "6144 0 $((5 << 30)) 0 3 0 0 0"
			same "$(as 1001 bash -c "figures /mnt -u 1000" 2>/dev/null)" ""
			refused "not permitted" setquota -r -F rpc -u 1000 0 0 0 0 /mnt
			rm c/f
			fill 1000 a/again 1
		`)

		s.part("a tree", quotaHelpers+`
			pause
			for dir in project $THIRD/project/old; do
				same "$(df -B1 --output=size,itotal,used,iused $dir | tail -1 | xargs)" "$((2 << 20)) 10 $(forget; taken project)"
			done
			test "$(df -BG --output=size a | tail -1 | tr -dc 0-9)" -gt 1
			same "$(figures /mnt -P 1 | cut -d' ' -f3,5,7)" "2048 3 10"
			refused "Disk quota exceeded" fill 0 $OTHER/project/big 100
			same "$(df -B1 --output=used,avail project | tail -1 | xargs)" "$((2 << 20)) 0"
			refused "cross-device" ln project/big outside
			mv project renamed
			pause
			mv renamed project
		`, s.sheaf("quota set vol0 --tree project --hard 2M --hard-files 10"), s.mentions("quota list vol0", "/renamed"))

		s.part("a soft limit", quotaHelpers+`
			pause
			fill 1002 b/soft 4
			left=$(($(figures /mnt -u 1002 | cut -d' ' -f4) - $(date +%s)))
			test $left -gt 3400 -a $left -le 3601
			pause
			until ! fill 1002 b/soft 1 2>/dev/null; do sleep 0.2; done
			refused "Disk quota exceeded" fill 1002 $THIRD/b/soft 1
			[[ $(quota -u 1002 --filesystem=/mnt || true) = *none* ]]
			pause
			: >b/soft
			fill 1002 b/soft 1
		`, s.sheaf("quota set vol0 --default-user --soft 128K --grace 1h"), func() {
			s.mentions("quota report vol0 --user 1002", "over-soft")()
			s.sheaf("quota set vol0 --grace 1s")()
		}, s.mentions("quota report vol0 --user 1002", "grace-over"))

		s.run("umount $OTHER /run/third")
		s.sheaf("snapshot create vol0 late")()
		s.run(quotaHelpers+`
			rm a/f b/f
			until test -e /tmp/stop; do fill 1000 c/churn 3; truncate -s 100K c/churn; done &
			until test -s c/churn; do sleep 0.01; done
			pause
			touch /tmp/stop
			wait $!
		`, func() { s.inflict(testbed.Kill, s.cluster.Nodes[1])() })
		s.recount("vol0")
		s.sheaf("volume clone vol0 late twin")()
		s.recount("twin")
		s.sheaf("volume restore vol0 early --yes")() // from before the first rule
		s.recount("vol0")
	})
}
