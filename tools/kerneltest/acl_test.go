package kerneltest

import (
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// aclHelpers expects NFSv3 at /mnt, and NFSv4.2 at $OTHER.
const aclHelpers = `
	posix() { getfacl -cnEp "$1" | xargs; }
	list() { nfs4_getfacl "$1" | grep -v '^#' | sed 's/:g:GROUP@/::GROUP@/; s/g:GROUP@/:GROUP@/' | xargs; }
	describe() { find . -mindepth 1 ! -type l | sort | xargs getfacl -n; find . -mindepth 1 -printf '%P %M\n' | sort; }
	denied() { refused 'Permission denied' as "$@"; }
`

// TestACLs has one guest, which mounts the same volume with NFSv3 and with the cell's version. Only -versions runs all its parts.
func TestACLs(t *testing.T) {
	everyNFS4(t, onThree(testbed.V42), func(t *testing.T, on cell) {
		s := on.serving(t, config{})
		s.mount("vers=3,noac")
		s.run(`mkdir -p $OTHER; mount -t nfs -o vers=$VERS,noac $HOST:/vol0 $OTHER`)
		part := func(name, script string, steps ...func()) {
			t.Run(name, func(t *testing.T) {
				part := *s
				part.t = t
				part.run(aclHelpers+"mkdir -m 755 "+name+"; cd "+name+"; v4=$OTHER/"+name+"\n"+script, steps...)
			})
		}

		// The guest's own tmpfs says what is right.
		part("posix", `
			story() {
				umask 027
				echo text >f
				setfacl -m u:1001:rw,g:1002:r,u:1003:- f
				getfacl -n f
				chmod g-w,o+r f; getfacl -n f
				chmod g+w f
				mkdir -m 2775 d
				chown 1001:50 d
				setfacl -m u:1002:rwx,d:u:1002:rwx,d:g:1003:rx,d:o::- d
				as 1001 sh -c 'umask 077; echo x >d/plain; set -C; echo x >d/exclusive; mkdir d/sub d/sub/sub; mkfifo d/fifo; ln -s plain d/link'
				setfacl -k d/sub/sub
				mkdir minimal masked
				setfacl -d -m u::rwx,g::rwx,o::rx minimal
				setfacl -n -m m::rwx,d:m::r masked
				touch minimal/f masked/f gone
				mkdir minimal/d
				setfacl -m u:5:r gone; setfacl -b gone
				mkdir -m 750 sum
				setfacl -m g:60:rw,g:61:rx sum
				setpriv --reuid 1004 --regid 60 --groups 61 mkdir sum/d 2>/dev/null || echo refused
				for user in 1001 1002 1003; do
					as $user bash -c 'for f in f d d/plain d/sub; do for op in r w x; do test -$op $f && echo -n $op || echo -n -; done; done; echo'
				done
			}
			mkdir -m 755 /tmp/local
			(cd /tmp/local; story) >/tmp/want
			(story) | diff /tmp/want -
			(cd /tmp/local; describe) >/tmp/want
			describe | diff /tmp/want -

			same "$(list $v4/f)" "A::OWNER@:rwatTcCy A::1001:rwatcy A::1003:tcy D::1003:r A::GROUP@:rtcy A:g:1002:rtcy A::EVERYONE@:rtcy"
			for dir in . $v4; do
				as 1001 sh -c "echo more >>$dir/f"
				denied 1002 sh -c "echo more >>$dir/f"
				denied 1003 cat $dir/f
			done
			as 1001 sh -c "umask 077; echo x >$v4/d/by4"
			if [ $VERS = 4.2 ]; then same "$(posix d/by4)" "$(posix d/plain)"; fi
			refused 'not permitted' as 1002 setfacl -m u:1002:rwx f
		`)

		part("nfs4", `
			set='D::1003:rw A::OWNER@:rwatTcCy A::1001:rwadtcCy A:g:1002:ra A::EVERYONE@:rtcy'
			head -c 300K /dev/urandom >$v4/f
			nfs4_setfacl -s "${set// /,}" $v4/f
			same "$(list $v4/f) $(stat -c %a f)" "$set 664"
			same "$(posix f)" "user::rw- user:1001:rw- user:1003:--- group::r-- group:1002:r-- mask::rw- other::r--"
			for dir in . $v4; do
				denied 1003 cat $dir/f
				as 1004 cat $dir/f >/dev/null
				denied 1002 dd if=/dev/zero of=$dir/f bs=4K count=1 seek=20 conv=notrunc oflag=direct
				denied 1002 rm -f $dir/f
			done
			as 1002 dd if=/dev/zero of=$v4/f bs=100K seek=3 count=2 conv=notrunc oflag=direct status=none
			as 1002 sh -c ": >>$v4/f; : >>$v4/f; echo one >>$v4/f" # often enough to earn a delegation
			same "$(stat -c %s f)" $((500 * 1024 + 4))
			chmod 600 f
			denied 1001 cat $v4/f
			refused 'not permitted' as 1001 chmod 666 $v4/f
			chmod 664 f
			same "$(list $v4/f)" "$set"
			as 1001 nfs4_setfacl -x 1 $v4/f
			as 1003 cat f >/dev/null

			mkdir $v4/d
			nfs4_setfacl -a A:fdg:1002:rwadxtcy $v4/d
			pause

			nfs4_setfacl -s A::OWNER@:rwatTcCy,A::GROUP@:tcy,A::EVERYONE@:tcy $v4/f
			same "$(ls -l f | cut -d' ' -f1)" -rw-------
			same "$(posix .snapshot/s1/f)" "user::rw- user:1001:rw- group::r-- group:1002:r-- mask::rw- other::r--"
			as 1004 cat $v4/.snapshot/s1/f >/dev/null
			denied 1004 cat $v4/f
			refused 'Read-only' setfacl -m u:1:r .snapshot/s1/f
		`, func() {
			s.sheaf("snapshot create vol0 s1")()
			shown, err := s.node.Sheaf("acl", "show", "vol0", "nfs4/d")
			s.must(err)
			for _, want := range []string{"0775  0:0  nfs4/d\n", "\n  A:fdg:1002:rwadxtcy\n", "POSIX default:\n  user::rwx\n  group::---\n  group:1002:rwx\n"} {
				if !strings.Contains(shown, want) {
					t.Errorf("acl show lacks %q:\n%s", want, shown)
				}
			}
		})
		if !*allVersions {
			return
		}

		part("inheritance", `
			mkdir $v4/d $v4/files
			nfs4_setfacl -a A:fd:OWNER@:rwaxtTcCy,A:fdg:1002:rwadxtcy $v4/d
			nfs4_setfacl -a A:f:1001:rd $v4/files
			for dir in . $v4; do
				if [ $dir = . -o $VERS = 4.2 ]; then umask 077; else umask 0; fi
				name=${#dir}
				mkdir $dir/d/d$name
				touch $dir/d/f$name
				(set -C; : >$dir/d/x$name)
				same "$(list $v4/d/d$name)" "A:fd:OWNER@:rwaxtTcCy A:fdg:1002:rwadxtcy"
				same "$(list $v4/d/f$name)" "D::OWNER@:d A::OWNER@:rwatTcCy A:g:1002:rwadtcy A::EVERYONE@:tcy"
				same "$(list $v4/d/x$name)" "$(list $v4/d/f$name)"
				umask 022
				(set -C; : >$dir/files/$name)
				same "$(stat -c %a files/$name)" 640
				as 1001 cat $dir/files/$name
			done
		`)

		part("copies", `
			cp -a /tmp/local posix
			diff <(cd /tmp/local; describe) <(cd posix; describe)

			head -c 300K /dev/urandom >f
			nfs4_setfacl -s D::1003:rw,A::OWNER@:rwatTcCy,A::1001:rwadtcCy $v4/f
			# Debian's xattr.conf has cp leave the list out.
			unshare -m sh -c "mount --bind /dev/null /etc/xattr.conf; cp -a $v4/f $v4/copy"
			same "$(list $v4/copy)" "$(list $v4/f)"
			as 1001 cmp f copy
			as 1001 rm -f copy
		`)

		part("large", `
			touch large
			setfacl -m "$(seq -s, -f u:%g:r 2000 2899)" large
			same "$(getfacl -cn large | grep -c ^user:2) $(nfs4_getfacl $v4/large | grep -c ^A::2)" "900 900"
			mkdir d
			setfacl -d -m "$(seq -s, -f u:%g:r 2000 2899)" d
			mkdir d/sub
			setfacl -m u:1001:r d/sub
			same "$(getfacl -cn d/sub | grep -c user:2)" 1800
		`)
	})
}
