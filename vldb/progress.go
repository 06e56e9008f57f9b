package vldb

// Unit names what a job's Total counts.
func (k JobKind) Unit() string {
	switch k {
	case SnapshotCreate:
		return "snapshots"
	case FileRestore:
		return "files"
	case NodeDrain:
		return "copies"
	case QuotaTrees:
		return "trees"
	default:
		return "members"
	}
}

// workOf returns the Total of a new job.
func (m *Map) workOf(j *Job) int {
	switch j.Kind {
	case SnapshotCreate, FileRestore:
		return 1
	case NodeDrain:
		return m.CopiesOn(j.Departing)
	case QuotaTrees:
		return m.Volume(j.Volumes[0]).Quotas.walksDue()
	case VolumeCreate:
		return len(m.Volume(j.Target).Members)
	default:
		return len(m.Volume(j.Volumes[0]).Members)
	}
}

// Progress returns how much of a job's Total the map shows as done, and whether
// the job's runner may know of more. No command is spent on that.
func (m *Map) Progress(j *Job) (done int, runnerKnows bool) {
	switch {
	case j.State == Done:
		return j.Total, false
	case j.State != Running, j.Kind == SnapshotCreate, j.Kind == FileRestore:
		return 0, false
	case j.Kind == NodeDrain:
		return max(0, j.Total-m.CopiesOn(j.Departing)), false
	case j.Kind == QuotaTrees:
		return max(0, j.Total-m.workOf(j)), false
	default:
		return 0, true
	}
}
