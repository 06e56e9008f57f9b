package main

import (
	"fmt"
	"net"
	"time"

	"github.com/sheafnas/sheaf/tools/nfs4load"
	"github.com/sheafnas/sheaf/tools/testbed"
)

const (
	// nfs4Prefix starts the names of the workloads of NFSv4.1, which all have nfs4Goal.
	nfs4Prefix = "v4.1 "
	nfs4Goal   = 2
	// nfs4Files is small because Gluster makes only a few hundred in a second.
	nfs4Files = 1024
)

func (b *bench) measureNFS4(host string, pids []int) ([]testbed.Measurement, error) {
	results, err := nfs4load.Run(nfs4load.Config{
		Server: net.JoinHostPort(host, "2049"), Volume: "vol0", Files: min(b.load.Files, nfs4Files),
		Duration: time.Duration(b.load.Seconds * float64(time.Second)),
		CPU:      func() (time.Duration, error) { return cpuTime(pids) },
	})
	if err != nil {
		return nil, fmt.Errorf("the NFSv4.1 load: %w", err)
	}
	var all []testbed.Measurement
	for _, r := range results {
		all = append(all, testbed.Measurement{
			Workload: nfs4Prefix + r.Workload, Unit: "ops/s", Rate: r.Rate, P99: r.P99.Seconds() * 1e6, CPU: r.CPU.Seconds() * 1e6,
		})
	}
	return all, nil
}

func cpuTime(pids []int) (sum time.Duration, err error) {
	for _, pid := range pids {
		used, err := testbed.CPUTime(pid)
		if err != nil {
			return 0, fmt.Errorf("the CPU time of process %d: %w", pid, err)
		}
		sum += used
	}
	return sum, nil
}
