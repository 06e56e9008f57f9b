package kerneltest

import (
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

func TestPlainMountIsNFSv42(t *testing.T) {
	servingAny(t).run(`
		mount -t nfs $HOST:/vol0 /mnt
		grep ' /mnt nfs4 .*,vers=4.2,' /proc/mounts
		echo text >/mnt/file
		forget
		same "$(cat /mnt/file)" text
	`)
}

func TestRootListsTheVolumes(t *testing.T) {
	everyNFS4(t, onOne(nfs42), func(t *testing.T, on cell) {
		s := on.serving(t, config{volumes: vol0("1GiB") + `
  - {name: second, mode: "0777", exports: [{clients: 198.18.0.0/24, access: rw}]}
  - {name: elsewhere, exports: [{clients: 198.18.0.199, access: rw}]}
`})
		s.run(`
			mount -t nfs -o vers=$VERS $HOST:/ /mnt
			cd /mnt
			same "$(ls | xargs)" "second vol0"
			ls -l
			refused 'Read-only file system' mkdir dir
			mkdir -p vol0/sub/dir
			echo text >vol0/sub/dir/file
			touch second/file
			same "$(stat -c %d . vol0/sub second/file | sort -u | wc -l)" 3
			refused 'cross-device' ln vol0/sub/dir/file second/link
			pause
			same "$(stat --cached=never -c %F .; ls | xargs)" "$(printf 'directory\nsecond third vol0')"

			mkdir -p $OTHER
			mount -t nfs -o vers=$VERS $HOST:/vol0/sub/dir $OTHER
			same "$(cat $OTHER/file)" text
			refused 'No such file' mount -t nfs -o vers=$VERS $HOST:/vol0/missing $OTHER
			cd /
			umount -R /mnt
		`, s.sheaf("volume create third --clients 198.18.0.0/24"))
	})
}

func TestNamesAndOwnersAreTheSameInAllVersions(t *testing.T) {
	everyNFS4(t, onOne(nfs40), func(t *testing.T, on cell) {
		on.mounted(t).run(`
			mkdir -p $OTHER
			mount -t nfs -o vers=3,noac,lookupcache=none $HOST:/vol0 $OTHER
			for name in $'latin-1 \xe9' $'\xff\xfe' $'overlong \xc0\xaf' $'surrogate \xed\xa0\x80'; do
				mkdir "$OTHER/$name"
				echo old >"$OTHER/$name/$name"
				ln -s "$name" "$OTHER/$name/link"
				forget
				same "$(ls) $(readlink "$name/link") $(cat "$name/link")" "$name $name old"
				echo new >>"$name/$name"
				chown 1234:5678 "$name/$name"
				mv "$name/$name" "$name/$name$name"
				forget
				same "$(stat -c %u:%g {.,$OTHER}/"$name/$name$name" | xargs)" "1234:5678 1234:5678"
				same "$(xargs <"$OTHER/$name/$name$name")" "old new"
				rm -r "$name"
			done
			same "$(ls -A $OTHER)" ""
		`)
	})
}

func TestSeveralConnections(t *testing.T) {
	everyVersion(t, onOne(nfs42), func(t *testing.T, on cell) {
		s := on.servingAny(t)
		s.mount("nconnect=4")
		s.run(`
			connections() { ss -Htn state established dst $HOST dport 2049 | wc -l; }
			copy() { for n in 1 2 3 4; do head -c 4M /run/out/sheaf >$1$n & pids[n]=$!; done; for pid in "${pids[@]}"; do wait $pid; done; }
			copy before
			same "$(connections)" 4
			exec 3<before1
			pause
			copy after
			forget
			for file in before? after? -; do cmp <(head -c 4M /run/out/sheaf) $file <&3; done
			same "$(connections)" 4
		`, s.crash)
	})
}

// A client that took two addresses for one server would send both mounts' calls to the first.
func TestClusterAddressesAreNoTrunks(t *testing.T) {
	everyNFS4(t, onThree(nfs41), func(t *testing.T, on cell) {
		s := on.clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Floating: 3, Volumes: narrow})
		var mend func()
		mountAll := s.mountEach([]testbed.Version{on.version})
		const apart = `
			for mount in "${mounts[@]}"; do
				echo $mount >>$mount/file
				same "$(grep -c "^v4 .* ${mount#*-} *$" /proc/fs/nfsfs/servers)" 1
				for try in 1 2 3; do # an address that moves just now resets its connection
					touch $mount/file
					connections=$(ss -Htn state established dst ${mount#*-} dport 2049 | wc -l)
					[ $connections = 0 ] || break
				done
				same $connections 1
			done
			same "$(tail -n 3 ${mounts[0]}/file | xargs)" "${mounts[*]}"
		`
		// With a node away, another has two addresses: first for mounts that exist, then for new ones.
		s.run(mountAll+apart+`pause`+apart+`umount /mnt/*; rmdir /mnt/*`+mountAll+apart+`pause`+apart,
			func() { mend = s.inflict(testbed.PlannedStop, s.node) }, func() { mend() })
	})
}

func TestClusterOpenAndDeletedByAnother(t *testing.T) {
	everyNFS4(t, onThree(nfs42), func(t *testing.T, on cell) {
		s := on.clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Floating: 1, Volumes: vol0("64MiB", "stripes: 3", "copies: 3")})
		s.host = s.cluster.Floating[0]
		holder, err := s.cluster.AwaitHolder(s.host)
		s.must(err)
		s.other = s.cluster.Others(holder)[0].Address
		s.mount("")
		s.mountAgain()
		var mend func()
		s.run(`
			used() { df -BM --output=used $OTHER | tail -n 1 | tr -dc 0-9; }
			head -c 9M /dev/urandom | tee /tmp/data3 >/tmp/data4
			mkdir dir /tmp/old
			mount -t nfs -o vers=3 `+s.other+`:/vol0 /tmp/old
			for name in removed replaced; do cp /tmp/data3 dir/$name; done
			exec 3<>dir/removed 4<>dir/replaced
			rm $OTHER/dir/removed
			touch /tmp/old/dir/new
			mv /tmp/old/dir/{new,replaced}
			rm -r $OTHER/dir
			for fd in 3 4; do guest use-open $fd /tmp/data$fd; done
			pause
			for fd in 3 4; do guest use-open $fd /tmp/data$fd; done
			pause
			for fd in 3 4; do guest use-open $fd /tmp/data$fd; done
			test "$(used)" -ge 18
			exec 3>&- 4>&-
			guest await-free 60
			same "$(ls -A $OTHER)" ""
		`, func() { mend = s.inflict(testbed.Kill, holder) }, func() { mend() })
	})
}
