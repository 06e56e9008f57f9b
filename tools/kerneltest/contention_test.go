package kerneltest

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// mountEach returns a script that mounts every floating address with every version, at
// /mnt/VERSION-ADDRESS, and lists those in $mounts. No two of them share a cache or, for NFSv4, a client.
func (s *scene) mountEach(versions []testbed.Version) string {
	return fmt.Sprintf(`
		mounts=()
		for version in %s; do
			for address in %s; do
				mounts+=(/mnt/$version-$address)
				mkdir ${mounts[-1]}
				mount -t nfs -o vers=$version $address:/vol0 ${mounts[-1]}
				grep -E "^$address:/vol0 ${mounts[-1]} .*,vers=$version,.*,addr=$address " /proc/mounts >/dev/null
			done
		done
		[ "$(stat -c %%d "${mounts[@]}" | sort -u | wc -l)" = ${#mounts[@]} ]
	`, strings.Trim(fmt.Sprint(versions), "[]"), strings.Join(s.cluster.Floating, " "))
}

// This test measures time, so nothing runs beside it.
func TestClusterLocksOutliveNodes(t *testing.T) {
	for _, mix := range mixes(*matrix || *allVersions) {
		t.Run(nameOf(mix), func(t *testing.T) {
			t.Run(string(testbed.Apart), func(t *testing.T) { holdLocks(t, testbed.Apart, mix) })
			if *matrix {
				t.Run(string(testbed.Shared), func(t *testing.T) { holdLocks(t, testbed.Shared, mix) })
			}
		})
	}
}

func holdLocks(t *testing.T, layout testbed.Layout, mix []testbed.Version) {
	const lease = 10 * time.Second
	s := clustered(t, testbed.ClusterSpec{Layout: layout, Floating: 3, Volumes: striped, Lease: lease})

	// The idle holders have a machine of their own, which learns of a failover only when it renews a lease.
	idle := *s
	idle.seat = &seat{number: s.number + cap(seats)}
	defer idle.discardGuest()
	holding, err := idle.booted().Start(s.mountEach(mix) + `guest hold-idle "${mounts[@]}"; umount "${mounts[@]}"`)
	s.must(err)
	await := func(pause bool) {
		t.Helper()
		if paused, err := holding.Next(); err != nil || paused != pause {
			t.Fatalf("the idle holders: %v\n%s", err, holding.Output())
		}
	}
	await(true)

	drill, err := testbed.StartDrillOf(s.booted(), s.cluster, s.mountEach(mix)+`guest contend "${mounts[@]}"`)
	s.must(err)
	for _, blow := range blows(layout, testbed.Kill, testbed.Freeze, testbed.Partition, testbed.PlannedStop, testbed.Blackout) {
		s.suffer(drill, blow)
	}
	if *matrix || *allVersions {
		time.Sleep(2 * lease) // for what was not reclaimed after the last blow to run out
	}
	s.must(drill.Finish(func() {
		s.must(holding.Resume())
		await(true)
	}))
	s.must(holding.Resume())
	await(false)
}

// Each version has a database, written through two addresses. In a mix, so have NFSv3 and 4.2 together.
func TestClusterSQLite(t *testing.T) {
	t.Parallel()
	all := mixes(true)
	if !*matrix && !*allVersions {
		all = [][]testbed.Version{{nfs3, nfs42}}
	}
	for _, mix := range all {
		t.Run(nameOf(mix), func(t *testing.T) {
			s := clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Floating: 3, Volumes: narrow})
			var pairs []string
			for _, version := range mix {
				pairs = append(pairs, fmt.Sprint(version, "+", version))
			}
			if len(mix) > 1 {
				pairs = append(pairs, fmt.Sprint(nfs3, "+", nfs42))
			}
			// Each writer loses its N-blade.
			var steps []func()
			var mend func()
			for _, address := range s.cluster.Floating[:2] {
				steps = append(steps, func() {
					holder, err := s.cluster.AwaitHolder(address)
					s.must(err)
					mend = s.inflict(testbed.Kill, holder)
				}, func() { mend() })
			}
			s.run(s.mountEach(mix)+fmt.Sprintf("pairs=%q addresses=(%s) steps=%d",
				strings.Join(pairs, " "), strings.Join(s.cluster.Floating, " "), len(steps))+writeDatabases, steps...)
		})
	}
}

// Each row takes its number from a counter, so two writers at once would break the primary key.
const writeDatabases = `
	sql() { sqlite3 -bail -cmd '.log stderr' -cmd '.timeout 120000' "$@" || { echo "in $1"; dmesg | tail; return 1; }; }
	write() {
		for ((n = 1; ; n++)); do
			sql $1 "BEGIN IMMEDIATE; UPDATE counter SET n = n + 1;
				INSERT INTO rows SELECT n, '$2', $n, printf('%.*c', 30000 + $n, 'x') FROM counter; COMMIT"
			echo $n >>/tmp/$2.done
			[ ! -e /tmp/stop ] || return 0
			sleep 0.05
		done
	}
	progress() {
		local done
		for writer in "${!pids[@]}"; do
			mapfile done </tmp/$writer.done
			goals[$writer]=$((${#done[@]} + 2))
		done
		for writer in "${!pids[@]}"; do
			while mapfile done </tmp/$writer.done; ((${#done[@]} < ${goals[$writer]})); do kill -0 ${pids[$writer]}; sleep 0.1; done
		done
	}

	declare -A pids goals
	for pair in $pairs; do
		paths=(/mnt/${pair%+*}-${addresses[0]}/$pair.db /mnt/${pair#*+}-${addresses[1]}/$pair.db)
		sql ${paths[0]} 'CREATE TABLE rows (id INTEGER PRIMARY KEY, writer, n, filler); CREATE UNIQUE INDEX once ON rows (writer, n);
			CREATE TABLE counter (n); INSERT INTO counter VALUES (0)'
		for side in 0 1; do
			: >/tmp/$pair-$side.done
			write ${paths[side]} $pair-$side &
			pids[$pair-$side]=$!
		done
	done
	for ((step = 0; step < steps; step++)); do progress; pause; done
	progress
	touch /tmp/stop
	for pid in "${pids[@]}"; do wait $pid; done

	for pair in $pairs; do
		path=/mnt/${pair%+*}-${addresses[2]}/$pair.db
		same "$(sql $path 'PRAGMA integrity_check')" ok
		for writer in $pair-0 $pair-1; do
			same "$(sql $path "SELECT n FROM rows WHERE writer = '$writer' AND length(filler) = 30000 + n ORDER BY id")" "$(</tmp/$writer.done)"
		done
		rows=$(cat /tmp/$pair-?.done | wc -l)
		same "$(sql $path 'SELECT count(*), max(id), (SELECT n FROM counter) FROM rows')" "$rows|$rows|$rows"
	done
`
