// One machine's stream, through P/Invoke on the shared library. Each row starts with its time.
// Usage: Machine MODEL_BIN STATE_FILE < rows.csv
using System;
using System.Collections.Generic;
using System.Globalization;
using System.IO;
using System.Linq;
using System.Runtime.InteropServices;
using System.Text;

public sealed class Machine : IDisposable
{
    public sealed class Event
    {
        public bool IsCondition, IsOpen;
        public long StartRow, EndRow, Incident;
        public double StartSeconds;
        public string Message;
    }

    [StructLayout(LayoutKind.Sequential)]
    struct CoreEvent
    {
        public long StartRow, EndRow, PeakRow;
        public double PeakScore, Threshold, Measured, Expected;
        public int Kind, Cause, IsOpen, ChannelCount;
        [MarshalAs(UnmanagedType.ByValArray, SizeConst = 5)] public int[] Channels;
    }

    [StructLayout(LayoutKind.Sequential)]
    struct Details
    {
        public double StartSeconds, EndSeconds, PeakSeconds, Learnt;
        public long Incident;
    }

    [StructLayout(LayoutKind.Sequential)]
    struct Result
    {
        public float Score, Threshold;
        public int Label, Condition, Drift;
        public IntPtr Contribution, Stale, Events;
        public int EventCount;
    }

    [DllImport("calad")] static extern IntPtr calad_status_text(int status);
    [DllImport("calad")] static extern IntPtr calad_model_bytes();
    [DllImport("calad")] static extern int calad_model_open(IntPtr data, IntPtr dataBytes, IntPtr memory, IntPtr bytes, out IntPtr model);
    [DllImport("calad")] static extern IntPtr calad_stream_bytes(IntPtr model);
    [DllImport("calad")] static extern int calad_stream_open(IntPtr model, IntPtr options, IntPtr memory, IntPtr bytes, out IntPtr stream);
    [DllImport("calad")] static extern int calad_push_at(IntPtr stream, double[] row, int channels, double seconds, out Result result);
    [DllImport("calad")] static extern int calad_event_details(IntPtr stream, IntPtr coreEvent, out Details details);
    [DllImport("calad")] static extern IntPtr calad_named_message(IntPtr stream, IntPtr coreEvent, [Out] byte[] text, IntPtr bytes);
    [DllImport("calad")] static extern IntPtr calad_state_bytes(IntPtr model);
    [DllImport("calad")] static extern int calad_state_save(IntPtr stream, IntPtr state, IntPtr bytes);
    [DllImport("calad")] static extern int calad_state_restore(IntPtr stream, IntPtr state, IntPtr bytes);

    readonly List<IntPtr> blocks = new List<IntPtr>();
    readonly IntPtr model, stream, state, stateBytes;

    public float Score { get; private set; }

    public Machine(string path)
    {
        byte[] data = File.ReadAllBytes(path);
        IntPtr copy = Allocate((IntPtr)data.Length);
        Marshal.Copy(data, 0, copy, data.Length);
        Check(calad_model_open(copy, (IntPtr)data.Length, Allocate(calad_model_bytes()), calad_model_bytes(), out model));
        IntPtr bytes = calad_stream_bytes(model);
        Check(calad_stream_open(model, IntPtr.Zero, Allocate(bytes), bytes, out stream));
        state = Allocate(stateBytes = calad_state_bytes(model));
    }

    /// <summary>The events that this row opens or closes. NaN is a missing value.</summary>
    public Event[] Push(double[] row, double seconds)
    {
        Result result;
        Check(calad_push_at(stream, row, row.Length, seconds, out result));
        Score = result.Score;
        int size = Marshal.SizeOf(typeof(CoreEvent));
        return Enumerable.Range(0, result.EventCount).Select(i => EventAt(result.Events + i * size)).ToArray();
    }

    public byte[] Save()
    {
        var saved = new byte[(int)stateBytes];
        Check(calad_state_save(stream, state, stateBytes));
        Marshal.Copy(state, saved, 0, saved.Length);
        return saved;
    }

    public void Restore(byte[] saved)
    {
        int length = Math.Min(saved.Length, (int)stateBytes);
        Marshal.Copy(saved, 0, state, length);
        Check(calad_state_restore(stream, state, (IntPtr)length));
    }

    public void Dispose()
    {
        blocks.ForEach(Marshal.FreeHGlobal);
        blocks.Clear();
    }

    Event EventAt(IntPtr place)
    {
        var found = (CoreEvent)Marshal.PtrToStructure(place, typeof(CoreEvent));
        Details details;
        Check(calad_event_details(stream, place, out details));
        var text = new byte[(int)calad_named_message(stream, place, null, IntPtr.Zero) + 1];
        calad_named_message(stream, place, text, (IntPtr)text.Length);
        return new Event
        {
            IsCondition = found.Kind == 1, IsOpen = found.IsOpen != 0, StartRow = found.StartRow, EndRow = found.EndRow,
            Incident = details.Incident, StartSeconds = details.StartSeconds, Message = Encoding.UTF8.GetString(text, 0, text.Length - 1),
        };
    }

    IntPtr Allocate(IntPtr bytes)
    {
        blocks.Add(Marshal.AllocHGlobal(bytes));
        return blocks[blocks.Count - 1];
    }

    static void Check(int status)
    {
        if (status != 0) throw new InvalidOperationException(Marshal.PtrToStringAnsi(calad_status_text(status)));
    }

    public static void Main(string[] arguments)
    {
        CultureInfo.CurrentCulture = CultureInfo.InvariantCulture;
        using (var machine = new Machine(arguments[0]))
        {
            if (File.Exists(arguments[1])) machine.Restore(File.ReadAllBytes(arguments[1]));
            for (string line; (line = Console.ReadLine()) != null;)
            {
                double[] cells = line.Split(',').Select(cell => cell == "" ? double.NaN : double.Parse(cell)).ToArray();
                foreach (Event own in machine.Push(cells.Skip(1).ToArray(), cells[0]))
                    if (own.IsOpen) Console.WriteLine("opened {0:F0} {1} {2}", own.StartSeconds, own.Incident, own.Message);
                Console.WriteLine(machine.Score);
            }
            File.WriteAllBytes(arguments[1] + ".partial", machine.Save());
            if (File.Exists(arguments[1])) File.Replace(arguments[1] + ".partial", arguments[1], null);
            else File.Move(arguments[1] + ".partial", arguments[1]);
        }
    }
}
