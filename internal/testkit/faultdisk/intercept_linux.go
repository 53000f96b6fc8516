package faultdisk

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Supported says whether faults reach the process on this system.
const Supported = true

// byPath marks a call that names its file by a path. Those all count as calls on the disk.
const byPath = -1

// intercepted has, for each system call, its kind and which argument is the file's descriptor.
var intercepted = map[int32]struct {
	kind Calls
	file int
}{
	unix.SYS_PREAD64:   {Reads, 0},
	unix.SYS_PREADV:    {Reads, 0},
	unix.SYS_SENDFILE:  {Reads, 1},
	unix.SYS_PWRITE64:  {Writes, 0},
	unix.SYS_PWRITEV:   {Writes, 0},
	unix.SYS_UNLINKAT:  {Writes, byPath},
	unix.SYS_RENAMEAT:  {Writes, byPath},
	unix.SYS_RENAMEAT2: {Writes, byPath},
	unix.SYS_FSYNC:     {Syncs, 0},
	unix.SYS_FDATASYNC: {Syncs, 0},
}

// notification and response are the kernel's seccomp_notif and seccomp_notif_resp.
type notification struct {
	id     uint64
	thread uint32
	_      uint32
	call   int32
	_      [12]byte
	args   [6]uint64
}

type response struct {
	id    uint64
	_     int64
	errno int32
	flags uint32
}

// Start is cmd.Start for a process that, with its children, is on this disk.
func (d *Disk) Start(cmd *exec.Cmd) error {
	dir, err := filepath.EvalSymlinks(d.dir)
	if err != nil {
		return err
	}
	started := make(chan error)
	go func() {
		// A filter belongs to one thread and passes to its children. Since the thread
		// stays locked, it ends with this goroutine and runs nothing else.
		runtime.LockOSThread()
		listener, err := filterThisThread()
		if err != nil {
			started <- fmt.Errorf("intercepting file calls, which takes Linux 5.5 with seccomp: %w", err)
			return
		}
		go d.serve(listener, dir)
		started <- cmd.Start()
	}()
	return <-started
}

func filterThisThread() (listener int, err error) {
	// The number of the call is the first word of a filter's input.
	program := []unix.SockFilter{{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}}
	for call := range intercepted {
		program = append(program,
			unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: uint32(call), Jf: 1},
			unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_USER_NOTIF})
	}
	program = append(program, unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW})
	// This is what lets an ordinary user set a filter.
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return 0, err
	}
	filter := unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}
	fd, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_NEW_LISTENER, uintptr(unsafe.Pointer(&filter)))
	if errno != 0 {
		return 0, errno
	}
	return int(fd), nil
}

// serve answers calls until the last process under the filter has gone.
func (d *Disk) serve(listener int, dir string) {
	var held sync.WaitGroup
	defer func() {
		held.Wait()
		_ = unix.Close(listener)
	}()
	for {
		ready := []unix.PollFd{{Fd: int32(listener), Events: unix.POLLIN}}
		if _, err := unix.Poll(ready, -1); errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil || ready[0].Revents&unix.POLLHUP != 0 {
			return
		}
		// It fails if a signal has interrupted the call, which the process then makes again.
		var n notification
		if ready[0].Revents&unix.POLLIN == 0 || ioctl(listener, unix.SECCOMP_IOCTL_NOTIF_RECV, unsafe.Pointer(&n)) != 0 {
			continue
		}
		f := d.faultFor(intercepted[n.call].kind)
		if f == nil || !n.within(dir) {
			answer(listener, n.id, 0)
			continue
		}
		d.hits.Add(1)
		held.Go(func() { answer(listener, n.id, f.suffer()) })
	}
}

func (n *notification) within(dir string) bool {
	file := intercepted[n.call].file
	if file == byPath {
		return true
	}
	path, err := os.Readlink(fmt.Sprintf("/proc/%d/fd/%d", n.thread, n.args[file]))
	return err == nil && strings.HasPrefix(path+"/", dir+"/")
}

// answer fails a call, or lets it go on if errno is 0.
func answer(listener int, id uint64, errno syscall.Errno) {
	r := response{id: id, errno: -int32(errno)}
	if errno == 0 {
		r.flags = unix.SECCOMP_USER_NOTIF_FLAG_CONTINUE
	}
	// Any other error says that the caller no longer waits.
	for ioctl(listener, unix.SECCOMP_IOCTL_NOTIF_SEND, unsafe.Pointer(&r)) == unix.EINTR {
		runtime.Gosched()
	}
}

func ioctl(fd int, request uintptr, arg unsafe.Pointer) syscall.Errno {
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(arg))
	return errno
}
