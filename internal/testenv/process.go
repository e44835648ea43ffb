package testenv

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	psutil "github.com/shirou/gopsutil/v4/process"
)

// process runs a server from a local binary. Its directory holds "data", "log"
// and, while it runs, "pid".
type process struct {
	kind    *kind
	dir     string
	argv    []string
	dismiss func()

	cmd    *exec.Cmd
	exited chan struct{} // nil until the first start
}

func newProcess(k *kind, port int, settings []string) (runner, error) {
	tpl, err := k.template()
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "tmd-test-"+k.name+"-")
	if err != nil {
		return nil, err
	}
	data := filepath.Join(dir, "data")
	p := &process{kind: k, dir: dir, argv: append([]string{tpl.binary}, k.args("127.0.0.1", port, data, settings)...)}
	p.dismiss, err = Watchdog(`kill -"$2" "$(cat "$1/pid")" && sleep 2; rm -rf "$1"`, dir, strconv.Itoa(int(k.quit)))
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	if k.program == "" {
		err = errors.Join(os.Mkdir(data, 0o700), os.CopyFS(data, os.DirFS(tpl.data)))
	}
	if err == nil && k.unprivileged {
		err = handOver(dir)
	}
	if err != nil {
		return nil, errors.Join(err, p.remove(context.Background()))
	}
	return p, nil
}

func (p *process) start(ctx context.Context) error {
	if p.running(ctx) {
		return errors.New("it is running already")
	}
	log, err := os.OpenFile(filepath.Join(p.dir, "log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	cmd := exec.Command(p.argv[0], p.argv[1:]...)
	if p.kind.unprivileged {
		cmd = serverCommand(p.dir, p.argv[0], p.argv[1:]...)
	}
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "TMD_") })
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return err
	}
	pidFile, exited := filepath.Join(p.dir, "pid"), make(chan struct{})
	p.cmd, p.exited = cmd, exited
	err = os.WriteFile(pidFile, []byte(strconv.Itoa(cmd.Process.Pid)), 0o600)
	go func() {
		_ = cmd.Wait() // The log says why it ended.
		_ = os.Remove(pidFile)
		close(exited)
	}()
	return err
}

// kill ends the server's children too, as the end of a container does. They are
// found by parent, since PostgreSQL's leave its process group.
func (p *process) kill(ctx context.Context) error {
	if err := p.cmd.Process.Signal(syscall.SIGSTOP); err != nil {
		return err
	}
	children, err := (&psutil.Process{Pid: int32(p.cmd.Process.Pid)}).ChildrenWithContext(ctx)
	for _, child := range children {
		_ = child.Kill() // It may have ended by itself.
	}
	for _, child := range children {
		for ctx.Err() == nil {
			if status, err := child.Status(); err != nil || slices.Contains(status, psutil.Zombie) {
				break
			}
			time.Sleep(5 * time.Millisecond)
		}
	}
	return errors.Join(err, p.end(ctx, syscall.SIGKILL))
}

func (p *process) pause(ctx context.Context) error  { return p.signalAll(ctx, syscall.SIGSTOP) }
func (p *process) resume(ctx context.Context) error { return p.signalAll(ctx, syscall.SIGCONT) }

func (p *process) signal(_ context.Context, signal syscall.Signal) error {
	return p.cmd.Process.Signal(signal)
}

func (p *process) signalAll(ctx context.Context, signal syscall.Signal) error {
	if err := p.cmd.Process.Signal(signal); err != nil {
		return err
	}
	children, err := (&psutil.Process{Pid: int32(p.cmd.Process.Pid)}).ChildrenWithContext(ctx)
	for _, child := range children {
		_ = child.SendSignal(signal) // It may have ended by itself.
	}
	return err
}

func (p *process) end(ctx context.Context, signal syscall.Signal) error {
	if err := p.cmd.Process.Signal(signal); err != nil && !errors.Is(err, os.ErrProcessDone) {
		return err
	}
	select {
	case <-p.exited:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (p *process) running(context.Context) bool {
	select {
	case <-p.exited:
		return false
	default:
		return p.exited != nil
	}
}

func (p *process) logs(context.Context) string {
	log, err := os.ReadFile(filepath.Join(p.dir, "log"))
	if err != nil {
		return err.Error()
	}
	return string(log)
}

func (p *process) remove(ctx context.Context) error {
	if p.running(ctx) {
		if p.kind.quit != syscall.SIGKILL {
			_ = p.resume(ctx) // A paused server could not act on the signal.
		}
		if err := p.end(ctx, p.kind.quit); err != nil {
			return err
		}
	}
	defer p.dismiss()
	return os.RemoveAll(p.dir)
}
