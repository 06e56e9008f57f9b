package kerneltest

import "testing"

func TestExportRules(t *testing.T) {
	everywhere(t, onOne(nfs3, nfs42), func(t *testing.T, on cell) {
		s := on.serving(t, config{volumes: `
  - {name: readonly, mode: "0777", exports: [{clients: 198.18.0.0/24, access: ro}]}
  - {name: rootsquash, mode: "0777", exports: [{clients: 198.18.0.0/24, access: rw}]}
  - {name: allsquash, mode: "0777", exports: [{clients: 198.18.0.0/24, all_squash: true, anon_uid: 500, anon_gid: 600}]}
  - {name: firstmatch, mode: "0777", exports: [{clients: 198.18.0.96/28, access: ro}, {clients: 198.18.0.0/24, access: rw}]}
  - {name: elsewhere, mode: "0777", exports: [{clients: 198.18.0.199, access: rw}]}
`})
		s.volumes = []string{"readonly", "rootsquash", "allsquash", "firstmatch", "elsewhere"}
		s.run(`
			for volume in readonly rootsquash allsquash firstmatch; do
				mkdir /mnt/$volume
				mount -t nfs -o vers=$VERS $HOST:/$volume /mnt/$volume
			done
			cd /mnt
			mkdir elsewhere
			# The root of NFSv4 has only the volumes that the client may use.
			if [ $VERS = 3 ]; then refusal='access denied'; else refusal='No such file'; fi
			refused "$refusal" mount -t nfs -o vers=$VERS $HOST:/elsewhere elsewhere

			same "$(ls -a readonly | xargs)" ". .."
			refused 'Read-only file system' mkdir readonly/dir
			refused 'Read-only file system' touch readonly/file
			refused 'Read-only file system' mkdir firstmatch/dir

			touch rootsquash/by-root
			as 1001 sh -c 'umask 077; echo secret >rootsquash/by-user'
			same "$(stat -c %u:%g rootsquash/by-root rootsquash/by-user | xargs)" "65534:65534 1001:1001"
			refused 'Permission denied' cat rootsquash/by-user
			refused 'not permitted' chown 0 rootsquash/by-root
			refused 'not permitted' mknod rootsquash/device b 8 0

			touch allsquash/by-root
			as 1001 sh -c 'echo text >allsquash/by-user'
			same "$(stat -c %u:%g allsquash/by-root allsquash/by-user | xargs)" "500:600 500:600"
		`)
	})
}

func TestExportChangedWhileMounted(t *testing.T) {
	everywhere(t, onOne(nfs41), func(t *testing.T, on cell) {
		s := on.serving(t, config{})
		s.mount("")
		s.run(`
			echo text >file
			pause
			refused 'Read-only file system' mkdir dir
			forget
			same "$(cat file)" text
			pause
			mkdir dir
			same "$(stat -c %u dir)" 65534
			pause
			refused 'Permission denied' mkdir other
			refused 'Permission denied' dd if=file iflag=direct
			pause
			mkdir other
			same "$(stat -c %u other) $(cat file)" "0 text"
		`,
			s.sheaf("export set vol0 1 --access ro"),
			s.sheaf("export set vol0 1 --access rw --root-squash"),
			s.sheaf("export remove vol0 1"),
			s.sheaf("export add vol0 "+s.booted().Address+" --no-root-squash"),
		)
	})
}

func TestVolumeLifeWhileServing(t *testing.T) {
	everywhere(t, onOne(nfs3), func(t *testing.T, on cell) {
		s := on.serving(t, config{})
		s.mount("")
		create := s.sheaf("volume create scratch --size 32MiB --mode 0777 --clients 198.18.0.0/24")
		s.run(`
			size() { df -BM --output=size $OTHER | tail -n 1 | xargs; }
			echo kept >file
			pause
			mkdir -p $OTHER
			mount -t nfs -o vers=$VERS $HOST:/scratch $OTHER
			same "$(size)" 32M
			(cd $OTHER; guest fill first 26 32)
			pause
			same "$(size)" 64M
			(cd $OTHER; guest fill second 26 38)
			exec 3<$OTHER/first
			pause
			refused 'Stale file handle' mkdir $OTHER/dir
			pause
			# A new volume of the same name is another volume.
			refused 'Stale file handle' dd iflag=direct count=1 of=/dev/null <&3
			exec 3<&-
			umount $OTHER
			mount -t nfs -o vers=$VERS $HOST:/scratch $OTHER
			same "$(ls $OTHER)" ""
			forget
			same "$(cat file)" kept
		`,
			create,
			s.sheaf("volume resize scratch 64MiB"),
			func() {
				s.must(s.node.Check("scratch"))
				s.sheaf("volume delete scratch --yes")()
			},
			create,
		)
		s.volumes = append(s.volumes, "scratch")
	})
}

func TestNewVolumeHasItsOwnerAndMode(t *testing.T) {
	everywhere(t, onOne(nfs40), func(t *testing.T, on cell) {
		s := on.serving(t, config{volumes: `
  - {name: vol0, owner: "1001:2000", mode: "0750", exports: [{clients: 198.18.0.0/24}]}
`})
		s.run(`
			mount -t nfs -o vers=$VERS $HOST:/vol0 /mnt
			same "$(stat -c '%u:%g %a' /mnt)" "1001:2000 750"
			as 1001 sh -c 'echo first >/mnt/file'
			same "$(as 1001 cat /mnt/file)" first
			refused 'Permission denied' as 1002 ls /mnt
		`)
	})
}
